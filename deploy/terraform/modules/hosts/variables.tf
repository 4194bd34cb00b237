variable "hosts" {
  description = "The Linux hosts, by node name. ssh is the destination, by default the address. Give all a floating_sip_address, or none."
  type        = map(object({ address = string, zone = optional(string), ssh = optional(string), floating_sip_address = optional(string) }))

  validation {
    condition     = alltrue([for host in var.hosts : can(regex("^[A-Za-z0-9_][A-Za-z0-9_.:@/-]*$", coalesce(host.ssh, host.address)))])
    error_message = "An ssh destination is [user@]host or ssh://[user@]host[:port]. Options go in ssh_command."
  }
}

variable "founders" {
  description = "The addresses of the hosts that found the cluster, by name. Never change it, even when one of them goes."
  type        = map(string)

  validation {
    condition     = alltrue([for name, address in var.founders : try(var.hosts[name].address, address) == address])
    error_message = "A founder's address differs from its host's."
  }
}

variable "package" {
  description = "The path of a tar.gz from make dist, for the hosts' architecture."
  type        = string
}

variable "secret_file" {
  description = "The path of the cluster secret. Only a hash of it enters the state."
  type        = string
}

variable "provisioning_file" {
  description = "The path of the file that fills the empty cluster."
  type        = string
}

variable "files" {
  description = "The paths of more files for /etc/holdfast, by their names there: certificates, GeoJSON, or a floating-hook."
  type        = map(string)
  default     = {}

  validation {
    condition = alltrue([
      for name in keys(var.files) : can(regex("^[A-Za-z0-9][A-Za-z0-9._-]*$", name)) && !contains(["secret", "system.yaml", "holdfast.yaml"], name)
    ])
    error_message = "A file's name is letters, digits, dots, hyphens and underscores, and not one of the module's own."
  }
}

variable "settings" {
  description = "More flags of holdfast serve, for every node."
  type        = map(string)
  default     = {}
}

variable "ssh_command" {
  description = "What runs a command on a host. It uses your ssh configuration, agent and known hosts."
  type        = string
  default     = "ssh -o BatchMode=yes"
}

variable "become" {
  description = "What makes a command root there, or \"\"."
  type        = string
  default     = "sudo -n"
}

variable "ready_timeout" {
  description = "The seconds that a node has to become ready, before the rollout stops."
  type        = number
  default     = 120
}
