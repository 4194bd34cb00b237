# A cluster of processes on this Linux machine, each on a loopback address of its own.
#
#   make build, and then here:
#   tofu init && tofu apply
#   tofu apply -var node_count=5
#   tofu destroy

terraform {
  required_version = ">= 1.9"
}

variable "node_count" {
  description = "Raise it to grow. Before lowering it, run holdfast remove for the last nodes."
  type        = number
  default     = 3

  validation {
    condition     = contains(range(3, 100), var.node_count)
    error_message = "The node count is from 3 to 99."
  }
}

variable "network" {
  description = "Node N has this network's Nth address."
  type        = string
  default     = "127.0.1.0/24"
}

variable "program" {
  description = "The path of holdfast."
  type        = string
  default     = "../../../../bin/holdfast"
}

variable "provisioning_file" {
  description = "The path of the file that fills the empty cluster."
  type        = string
  default     = "../../../../examples/system.yaml"
}

locals {
  run       = abspath("${path.module}/run")
  addresses = { for i in range(1, var.node_count + 1) : "n${i}" => cidrhost(var.network, i) }
}

module "config" {
  source   = "../../modules/config"
  nodes    = { for name, address in local.addresses : name => { address = address } }
  founders = { for name in ["n1", "n2", "n3"] : name => local.addresses[name] }
  # Each runs in a directory of its own, and leaves this machine's interfaces alone.
  settings = { data = "data", secret-file = "../secret", provision = abspath(var.provisioning_file), kernel-relay = "off" }
}

resource "terraform_data" "secret" {
  input = local.run

  provisioner "local-exec" {
    command     = "umask 077 && mkdir -p \"$RUN\" && head -c 32 /dev/urandom | base64 >\"$RUN/secret\""
    environment = { RUN = self.input }
  }
  provisioner "local-exec" {
    when        = destroy
    command     = "rm -rf \"$RUN\""
    environment = { RUN = self.input }
  }
}

resource "terraform_data" "node" {
  for_each = local.addresses
  input    = "${terraform_data.secret.output}/${each.key}"

  provisioner "local-exec" {
    command = "sh ${path.module}/process.sh start"
    environment = {
      DIR = self.input, PROGRAM = abspath(var.program), CONFIG = module.config.files[each.key], URL = module.config.urls[each.key]
    }
  }
  provisioner "local-exec" {
    when        = destroy
    command     = "sh ${path.module}/process.sh stop"
    environment = { DIR = self.input }
  }
}

output "urls" {
  description = "Each node's HTTP address."
  value       = module.config.urls
}

output "secret_file" {
  description = "For holdfast token --secret-file."
  value       = "${local.run}/secret"
}
