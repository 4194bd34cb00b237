# A cluster on Linux hosts that exist already.

terraform {
  required_version = ">= 1.9"
}

module "config" {
  source   = "../config"
  nodes    = { for name, host in var.hosts : name => { address = host.address, zone = host.zone, floating_sip_address = host.floating_sip_address } }
  founders = var.founders
  settings = var.settings
}

locals {
  files        = merge(var.files, { secret = var.secret_file, "system.yaml" = var.provisioning_file })
  destinations = { for name, host in var.hosts : name => coalesce(host.ssh, host.address) }
}

# A host that leaves the map is stopped. Its data stays.
resource "terraform_data" "host" {
  for_each = var.hosts
  input    = "${var.ssh_command} ${local.destinations[each.key]} ${var.become}"

  provisioner "local-exec" {
    when       = destroy
    command    = "${self.input} systemctl disable --now holdfast"
    on_failure = continue # It may be gone for good.
  }
}

# One resource for all hosts, because Terraform would change several at once, and the quorum would go.
resource "terraform_data" "rollout" {
  depends_on = [terraform_data.host]
  triggers_replace = {
    configs = module.config.files
    package = filesha256(var.package)
    files   = sha256(jsonencode({ for name, path in local.files : name => filesha256(path) }))
  }

  provisioner "local-exec" {
    interpreter = ["sh"]
    command     = "${path.module}/rollout.sh"
    environment = {
      SSH       = var.ssh_command
      BECOME    = var.become
      TIMEOUT   = floor(var.ready_timeout)
      PACKAGE   = var.package
      INSTALLER = module.config.installer
      FILES     = join("\n", [for name, path in local.files : "${name} ${path}"])
      HOSTS = join("\n", [
        for name, to in local.destinations : "${to} ${module.config.urls[name]} ${base64encode(module.config.files[name])}"
      ])
    }
  }
}

output "urls" {
  description = "Each node's HTTP address."
  value       = module.config.urls
}

output "sip_addresses" {
  description = "The IP address that clients should use for each node: its floating SIP address, if it has one."
  value       = module.config.sip_addresses
}
