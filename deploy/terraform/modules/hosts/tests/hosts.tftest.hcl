# These only plan. e2e/terraform_test.go applies the module.

variables {
  hosts = {
    a = { address = "192.0.2.1", zone = "north", ssh = "admin@a.example" }
    b = { address = "192.0.2.2" }
  }
  founders          = { a = "192.0.2.1" }
  package           = "main.tf"
  provisioning_file = "main.tf"
  secret_file       = "tests/secret"
  ssh_command       = "false"
}

run "the_secret_stays_out_of_the_state" {
  command = plan
  assert {
    condition     = !strcontains(jsonencode(terraform_data.rollout.triggers_replace), trimspace(file("tests/secret")))
    error_message = "The state would hold the secret."
  }
  assert {
    condition     = terraform_data.host["a"].input == "false admin@a.example sudo -n" && terraform_data.host["b"].input == "false 192.0.2.2 sudo -n"
    error_message = "A host is not reached at its destination."
  }
}

run "a_destination_is_no_option" {
  command = plan
  variables {
    hosts = { a = { address = "192.0.2.1", ssh = "-p 22 a.example" } }
  }
  expect_failures = [var.hosts]
}

run "founders_agree_with_hosts" {
  command = plan
  variables {
    founders = { a = "192.0.2.9" }
  }
  expect_failures = [var.founders]
}

run "files_stay_in_their_directory" {
  command = plan
  variables {
    files = { "../hosts" = "main.tf" }
  }
  expect_failures = [var.files]
}

run "floating_sip_addresses_reach_the_hosts_and_the_clients" {
  command = plan
  variables {
    hosts = {
      a = { address = "192.0.2.1", floating_sip_address = "192.0.2.11" }
      b = { address = "192.0.2.2", floating_sip_address = "192.0.2.12" }
    }
  }
  assert {
    condition     = yamldecode(terraform_data.rollout.triggers_replace.configs.b).floating-sip-address == "192.0.2.12"
    error_message = "The host is not told."
  }
  assert {
    condition     = output.sip_addresses == { a = "192.0.2.11", b = "192.0.2.12" }
    error_message = "Clients must get the floating addresses."
  }
}
