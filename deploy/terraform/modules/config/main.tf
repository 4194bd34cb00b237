# Writes each node's configuration file. The other modules put it where it belongs.

terraform {
  required_version = ">= 1.9"
}

variable "nodes" {
  description = "The nodes, by name. A survivor takes a node's floating SIP address while that node is down."
  type        = map(object({ address = string, zone = optional(string), floating_sip_address = optional(string) }))

  validation {
    condition     = alltrue([for name in keys(var.nodes) : can(regex("^[a-z0-9][a-z0-9-]{0,62}$", name))])
    error_message = "A node's name is at most 63 lower-case letters, digits and hyphens."
  }
  validation {
    condition     = alltrue([for node in var.nodes : can(cidrhost("${node.address}/32", 0))])
    error_message = "A node's address must be an IP address: clients are told it."
  }
  validation {
    condition     = length(distinct([for node in var.nodes : node.address])) == length(var.nodes)
    error_message = "Two nodes have the same address."
  }
  validation {
    condition     = length(distinct([for node in var.nodes : node.floating_sip_address == null])) <= 1
    error_message = "Give every node a floating SIP address, or none: only a node that has one stands in for another."
  }
  validation {
    condition = alltrue([
      for node in var.nodes : can(cidrhost("${node.floating_sip_address}/32", 0)) && strcontains(node.floating_sip_address, ":") == strcontains(node.address, ":")
      if node.floating_sip_address != null
    ])
    error_message = "A floating SIP address must be an IP address of the same family as its node's address."
  }
  validation {
    condition = (
      length(setsubtract(compact(values(var.nodes)[*].floating_sip_address), values(var.nodes)[*].address)) ==
      length(compact(values(var.nodes)[*].floating_sip_address))
    )
    error_message = "A floating SIP address is there twice, or is some node's fixed address."
  }
}

variable "founders" {
  description = "The addresses of the nodes that found the cluster, by name. Every other node joins through them."
  type        = map(string)

  validation {
    condition     = length(var.founders) > 0
    error_message = "A cluster needs a founder."
  }
}

variable "settings" {
  description = "More flags of holdfast serve, for every node."
  type        = map(string)
  default     = {}

  validation {
    condition     = length(setintersection(keys(var.settings), ["name", "address", "zone", "peers"])) == 0
    error_message = "The module sets name, address, zone and peers."
  }
  validation {
    condition     = !contains([for key in keys(var.settings) : replace(key, "_", "-")], "floating-sip-address")
    error_message = "Each node needs a floating SIP address of its own, so give it with the node, as floating_sip_address."
  }
}

output "files" {
  description = "Each node's file, as YAML. It does not change when other nodes come or go."
  value = {
    for name, node in var.nodes : name => yamlencode(merge(
      { name = name, address = node.address, zone = node.zone },
      { for key, value in { floating-sip-address = node.floating_sip_address } : key => value if value != null },
      { for key, value in { peers = var.founders } : key => value if contains(keys(var.founders), name) },
      { for key, value in { join = values(var.founders) } : key => value if !contains(keys(var.founders), name) },
      { data = "/var/lib/holdfast", secret-file = "/etc/holdfast/secret", provision = "/etc/holdfast/system.yaml" },
      { for key, value in { kernel-relay = "auto" } : key => value if !contains(keys(var.settings), "kernel_relay") },
      var.settings,
    ))
  }
}

output "urls" {
  description = "Each node's HTTP address."
  value = {
    for name, node in var.nodes : name => format(
      strcontains(node.address, ":") ? "%s://[%s]:%s" : "%s://%s:%s",
      contains(keys(var.settings), "http-tls-cert") ? "https" : "http", node.address, lookup(var.settings, "http-port", 8080),
    )
  }
}

output "sip_addresses" {
  description = "The IP address that clients should use for each node: its floating SIP address, if it has one."
  value       = { for name, node in var.nodes : name => coalesce(node.floating_sip_address, node.address) }
}

output "installer" {
  description = "The script that installs a node on a host with systemd."
  value       = file("${path.module}/node.sh")
}
