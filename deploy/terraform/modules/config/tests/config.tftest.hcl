variables {
  nodes    = { a = { address = "192.0.2.1", zone = "north" }, b = { address = "2001:db8::2" } }
  founders = { a = "192.0.2.1" }
  settings = { http-port = 9090, data = "/srv/holdfast", http-tls-cert = "/etc/holdfast/tls.pem" }
}

run "founders_have_peers_and_others_join" {
  command = plan
  assert {
    condition     = yamldecode(output.files.a).peers == { a = "192.0.2.1" } && !can(yamldecode(output.files.a).join)
    error_message = output.files.a
  }
  assert {
    condition     = yamldecode(output.files.b).join == ["192.0.2.1"] && !can(yamldecode(output.files.b).peers)
    error_message = output.files.b
  }
  assert {
    condition     = yamldecode(output.files.b).data == "/srv/holdfast" && output.urls.b == "https://[2001:db8::2]:9090"
    error_message = "The settings were not applied."
  }
}

run "voice_is_relayed_in_the_kernel_by_default" {
  command = plan
  assert {
    condition     = strcontains(output.files.a, "\"kernel-relay\": \"auto\"")
    error_message = output.files.a
  }
}

run "settings_can_switch_the_kernel_relay_off" {
  command = plan
  variables {
    settings = { kernel_relay = "off" }
  }
  assert {
    condition     = yamldecode(output.files.a).kernel_relay == "off" && !strcontains(output.files.a, "auto")
    error_message = output.files.a
  }
}

run "names_and_addresses_are_checked" {
  command = plan
  variables {
    nodes = { "a b" = { address = "host.example" } }
  }
  expect_failures = [var.nodes]
}

run "settings_cannot_give_all_one_name" {
  command = plan
  variables {
    settings = { name = "n1" }
  }
  expect_failures = [var.settings]
}

run "clients_get_the_fixed_addresses_by_default" {
  command = plan
  assert {
    condition     = output.sip_addresses == { a = "192.0.2.1", b = "2001:db8::2" } && !strcontains(output.files.a, "floating")
    error_message = "Nothing floats unless asked."
  }
}

run "each_node_has_its_own_floating_sip_address" {
  command = plan
  variables {
    nodes = {
      a = { address = "192.0.2.1", floating_sip_address = "192.0.2.11" }
      b = { address = "192.0.2.2", floating_sip_address = "192.0.2.12" }
    }
  }
  assert {
    condition     = yamldecode(output.files.b).floating-sip-address == "192.0.2.12" && output.sip_addresses == { a = "192.0.2.11", b = "192.0.2.12" }
    error_message = "The nodes or the clients are not told."
  }
}

run "all_nodes_float_or_none" {
  command = plan
  variables {
    nodes = {
      a = { address = "192.0.2.1", floating_sip_address = "192.0.2.11" }
      b = { address = "192.0.2.2" }
    }
  }
  expect_failures = [var.nodes]
}

run "a_floating_sip_address_is_not_shared" {
  command = plan
  variables {
    nodes = {
      a = { address = "192.0.2.1", floating_sip_address = "192.0.2.11" }
      b = { address = "192.0.2.2", floating_sip_address = "192.0.2.11" }
    }
  }
  expect_failures = [var.nodes]
}

run "a_floating_sip_address_is_no_fixed_one" {
  command = plan
  variables {
    nodes = {
      a = { address = "192.0.2.1", floating_sip_address = "192.0.2.11" }
      b = { address = "192.0.2.2", floating_sip_address = "192.0.2.1" }
    }
  }
  expect_failures = [var.nodes]
}

run "a_floating_sip_address_is_of_its_nodes_family" {
  command = plan
  variables {
    nodes = {
      a = { address = "192.0.2.1", floating_sip_address = "192.0.2.11" }
      b = { address = "192.0.2.2", floating_sip_address = "2001:db8::12" }
    }
  }
  expect_failures = [var.nodes]
}

run "a_floating_sip_address_is_no_name" {
  command = plan
  variables {
    nodes = {
      a = { address = "192.0.2.1", floating_sip_address = "192.0.2.11" }
      b = { address = "192.0.2.2", floating_sip_address = "sip.example" }
    }
  }
  expect_failures = [var.nodes]
}

run "settings_cannot_give_all_one_floating_sip_address" {
  command = plan
  variables {
    settings = { floating-sip-address = "192.0.2.11" }
  }
  expect_failures = [var.settings]
}
