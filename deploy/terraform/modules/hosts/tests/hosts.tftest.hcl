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
