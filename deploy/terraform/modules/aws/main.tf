# A cluster over three zones of an existing VPC.

terraform {
  required_version = ">= 1.9"
  required_providers {
    aws = { source = "hashicorp/aws", version = "~> 6.46" }
  }
}

data "aws_partition" "current" {}
data "aws_region" "current" {}
data "aws_caller_identity" "current" {}

data "aws_subnet" "zone" {
  for_each          = var.subnets
  id                = each.value
  availability_zone = each.key
}

data "aws_ssm_parameter" "ami" {
  count = var.ami == null ? 1 : 0
  name  = "/aws/service/ami-amazon-linux-latest/al2023-ami-kernel-default-${local.arm ? "arm64" : "x86_64"}"
}

locals {
  arm     = var.package.architecture == "arm64"
  tls     = var.secret_arns.tls != null
  subnets = values(data.aws_subnet.zone)
  nodes = {
    for i in range(var.node_count) : "n${i + 1}" => {
      zone    = keys(var.subnets)[i % 3]
      address = cidrhost(local.subnets[i % 3].cidr_block, var.address_offset + i + 1)

      floating_sip_address = try(var.floating.sip_addresses[i], null)
    }
  }
  tags = merge(var.tags, { "holdfast:cluster" = var.name })
  # Each lane is four ports, and they end below those that Linux gives to clients.
  lanes = min(500, floor(3000 / var.shards))
  # By their names in /etc/holdfast.
  secrets = merge(
    { secret = var.secret_arns.cluster, "system.yaml" = var.secret_arns.provisioning },
    local.tls ? { "tls.pem" = var.secret_arns.tls } : {},
  )
}

# A node's address is its interface's, and outlives its instance.
resource "aws_network_interface" "node" {
  for_each          = local.nodes
  subnet_id         = var.subnets[each.value.zone]
  private_ips       = [each.value.address]
  security_groups   = [aws_security_group.node.id]
  source_dest_check = !local.floats
  tags              = merge(local.tags, { Name = "${var.name}-${each.key}" })

  lifecycle {
    precondition {
      condition     = length(distinct(local.subnets[*].vpc_id)) == 1
      error_message = "The subnets must be in one VPC."
    }
  }
}

module "config" {
  source   = "../config"
  nodes    = local.nodes
  founders = { for i in range(var.founder_count) : "n${i + 1}" => local.nodes["n${i + 1}"].address }
  settings = merge(
    { shards = var.shards, media-lanes = local.lanes, log-format = "json" },
    local.tls ? { for key in ["tls-cert", "tls-key", "http-tls-cert", "http-tls-key"] : key => "/etc/holdfast/tls.pem" } : {},
    var.handsets ? { client-http-port = local.handsets.from } : {},
    length(var.floating.addresses) > 0 ? { floating-addresses = join(",", var.floating.addresses) } : {},
    local.floats ? { floating-hook = "/etc/holdfast/floating-hook" } : {},
    var.settings,
  )
}

resource "aws_instance" "node" {
  for_each             = local.nodes
  ami                  = var.ami != null ? var.ami : data.aws_ssm_parameter.ami[0].insecure_value
  instance_type        = coalesce(var.instance_type, local.arm ? "c7g.large" : "c7i.large")
  iam_instance_profile = aws_iam_instance_profile.node.name
  tags                 = merge(local.tags, { Name = "${var.name}-${each.key}" })

  user_data = templatefile("${path.module}/boot.sh.tftpl", {
    region    = data.aws_region.current.region
    package   = var.package
    secrets   = local.secrets
    installer = base64encode(module.config.installer)
    files = merge(
      { "holdfast.yaml" = base64encode(module.config.files[each.key]) },
      local.floats ? { floating-hook = base64encode(local.hooks[each.key]) } : {},
    )
  })

  primary_network_interface {
    network_interface_id = aws_network_interface.node[each.key].id
  }
  root_block_device {
    volume_type = "gp3"
    volume_size = var.disk_gb
    encrypted   = true
    kms_key_id  = var.disk_kms_key_arn
    tags        = local.tags
  }
  metadata_options {
    http_endpoint               = "enabled"
    http_tokens                 = "required"
    http_put_response_hop_limit = 1
  }

  # These would stop or replace every node at once, and with them all the data.
  # They reach a node when it alone is replaced, with -replace.
  lifecycle {
    ignore_changes = [ami, instance_type, user_data, root_block_device[0].kms_key_id, source_dest_check]
  }
  depends_on = [aws_iam_role_policy.node, aws_vpc_security_group_egress_rule.node]
}

output "nodes" {
  description = "Each node's addresses, zone, instance and HTTP address."
  value       = { for name, node in local.nodes : name => merge(node, { instance_id = aws_instance.node[name].id, url = module.config.urls[name] }) }
}

output "sip_addresses" {
  description = "The IP address that clients should use for each node: its floating SIP address, if it has one."
  value       = module.config.sip_addresses
}

output "security_group_id" {
  description = "The nodes' security group, for rules of your own."
  value       = aws_security_group.node.id
}

output "role_name" {
  description = "The nodes' role, for policies of your own."
  value       = aws_iam_role.node.name
}
