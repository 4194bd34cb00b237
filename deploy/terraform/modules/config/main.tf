# Writes each node's configuration file. The other modules put it where it belongs.

terraform {
  required_version = ">= 1.9"
}

variable "nodes" {
  description = "The nodes, by name."
  type        = map(object({ address = string, zone = optional(string) }))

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
}

output "files" {
  description = "Each node's file, as YAML. It does not change when other nodes come or go."
  value = {
    for name, node in var.nodes : name => yamlencode(merge(
      { name = name, address = node.address, zone = node.zone },
      { for key, value in { peers = var.founders } : key => value if contains(keys(var.founders), name) },
      { for key, value in { join = values(var.founders) } : key => value if !contains(keys(var.founders), name) },
      { data = "/var/lib/holdfast", secret-file = "/etc/holdfast/secret", provision = "/etc/holdfast/system.yaml" },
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

output "installer" {
  description = "The script that installs a node on a host with systemd."
  value       = file("${path.module}/node.sh")
}
