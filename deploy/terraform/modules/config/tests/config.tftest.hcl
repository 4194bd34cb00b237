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
