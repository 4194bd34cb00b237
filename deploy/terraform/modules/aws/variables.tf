variable "name" {
  description = "The cluster's name, which begins the names of its resources."
  type        = string
  default     = "holdfast"
}

variable "subnets" {
  description = "The IDs of three private subnets of one VPC, by availability zone. Nodes go to them in turn."
  type        = map(string)

  validation {
    condition     = length(var.subnets) == 3
    error_message = "Give three zones: with fewer, one zone's loss can take the quorum."
  }
}

variable "address_offset" {
  description = "Node N has its subnet's address number N plus this, which must be free. So clients can be told of a node before it exists."
  type        = number
  default     = 10
}

variable "node_count" {
  description = "The number of nodes. Raise it to grow. Before lowering it, run holdfast remove for the last nodes."
  type        = number
  default     = 3

  validation {
    condition     = var.node_count >= var.founder_count && var.node_count <= 256 && var.node_count == floor(var.node_count)
    error_message = "The node count is a whole number from founder_count to 256."
  }
}

variable "founder_count" {
  description = "How many of the nodes found the cluster. Never change it. Fewer than 3 is for trials."
  type        = number
  default     = 3

  validation {
    condition     = contains([1, 2, 3, 4, 5], var.founder_count)
    error_message = "The founder count is from 1 to 5."
  }
}

variable "shards" {
  description = "At least as many as the cluster will ever have nodes. Never change it."
  type        = number
  default     = 6

  validation {
    condition     = contains(range(1, 257), var.shards)
    error_message = "The shard count is from 1 to 256."
  }
}

variable "package" {
  description = "A tar.gz from make dist, in S3."
  type        = object({ bucket = string, key = string, sha256 = string, architecture = optional(string, "arm64") })

  validation {
    condition     = can(regex("^[0-9a-f]{64}$", var.package.sha256)) && contains(["amd64", "arm64"], var.package.architecture)
    error_message = "sha256 is the package's line of SHA256SUMS, and the architecture is amd64 or arm64."
  }
  validation {
    condition     = can(regex("^[A-Za-z0-9._/+-]+$", "${var.package.bucket}/${var.package.key}"))
    error_message = "The bucket and the key may have letters, digits and ._/+- only."
  }
}

variable "secret_arns" {
  description = "Text secrets in Secrets Manager: the cluster secret, the provisioning file, and for SIP over TLS and HTTPS one PEM text with the chain and its key."
  type        = object({ cluster = string, provisioning = string, tls = optional(string) })

  validation {
    condition = alltrue([
      for arn in compact(values(var.secret_arns)) : can(regex("^arn:[a-z-]+:secretsmanager:[a-z0-9-]+:[0-9]{12}:secret:[A-Za-z0-9/_+=.@-]+$", arn))
    ])
    error_message = "Give each secret's ARN, never its text."
  }
}

variable "secrets_kms_key_arn" {
  description = "The key of the secrets and the package, if it is not AWS's own."
  type        = string
  default     = null
}

variable "client_cidrs" {
  description = "The networks of radios, cores and partners: SIP and media."
  type        = set(string)

  validation {
    condition     = length(var.client_cidrs) > 0 && alltrue([for cidr in var.client_cidrs : can(cidrnetmask(cidr))])
    error_message = "Give at least one IPv4 prefix."
  }
}

variable "operator_cidrs" {
  description = "The networks of operators and Prometheus: the HTTP port, and the UDP port of the console's voice."
  type        = set(string)
  default     = []

  validation {
    condition     = alltrue([for cidr in var.operator_cidrs : can(cidrnetmask(cidr)) && !endswith(cidr, "/0")])
    error_message = "Give IPv4 prefixes, and not the whole Internet: /metrics needs no token."
  }
}

variable "https_egress_cidrs" {
  description = "Where nodes may go on port 443: the AWS APIs, and an OpenID Connect issuer. With VPC endpoints, narrow it to those."
  type        = set(string)
  default     = ["0.0.0.0/0"]
}

variable "rules_per_security_group" {
  description = "Your account's quota of inbound rules, and of outbound rules, in one security group. A plan that needs more is refused."
  type        = number
  default     = 60
}

variable "floating" {
  description = "Addresses outside the VPC's range: one for each shard's media, one for each node's SIP, or both. And the route tables that lead to them: the nodes' own, and those that clients come by."
  type        = object({ addresses = optional(list(string), []), sip_addresses = optional(list(string), []), route_table_ids = list(string) })
  default     = { route_table_ids = [] }

  validation {
    condition     = contains([0, var.shards], length(var.floating.addresses))
    error_message = "Give one media address for each shard, or none."
  }
  validation {
    condition     = length(var.floating.sip_addresses) == 0 || length(var.floating.sip_addresses) >= var.node_count
    error_message = "Give a SIP address for each node, or none. Node N has the Nth, and further ones wait for further nodes."
  }
  validation {
    condition = length(distinct([
      for address in concat(var.floating.addresses, var.floating.sip_addresses) : address if can(cidrnetmask("${address}/32"))
    ])) == length(var.floating.addresses) + length(var.floating.sip_addresses)
    error_message = "Each floating address must be an IPv4 address, and be there only once."
  }
  validation {
    condition     = length(var.floating.route_table_ids) > 0 || length(var.floating.addresses) + length(var.floating.sip_addresses) == 0
    error_message = "Floating addresses need at least one route table."
  }
}

variable "instance_type" {
  description = "By default c7g.large or c7i.large, as the package's architecture asks. Avoid burstable types."
  type        = string
  default     = null
}

variable "ami" {
  description = "An image with systemd, cloud-init and the AWS CLI. By default, the latest Amazon Linux 2023."
  type        = string
  default     = null
}

variable "disk_gb" {
  description = "The size of each node's disk. The audit trail takes up to 10 GB."
  type        = number
  default     = 40
}

variable "disk_kms_key_arn" {
  description = "The key that encrypts the disks, if not the account's default."
  type        = string
  default     = null
}

variable "session_manager" {
  description = "Whether Session Manager may open a shell on the nodes. No SSH port is open."
  type        = bool
  default     = true
}

variable "handsets" {
  description = "Whether to serve the login and the documents of standard handsets, on TCP port 8443."
  type        = bool
  default     = false

  validation {
    condition     = !var.handsets || var.secret_arns.tls != null
    error_message = "The port for handsets speaks only HTTPS, so it needs secret_arns.tls."
  }
}

variable "settings" {
  description = "More flags of holdfast serve, for every node."
  type        = map(string)
  default     = {}

  validation {
    condition     = !anytrue([for key in keys(var.settings) : can(regex("^(shards|media[-_]lanes|floating.*|.*[-_]port)$", key))])
    error_message = "The security group and the routes depend on the ports, lanes, shards and floating addresses, so the module sets those."
  }
}

variable "tags" {
  description = "Tags for every resource."
  type        = map(string)
  default     = {}
}
