resource "aws_security_group" "node" {
  name_prefix = "${var.name}-"
  description = "Holdfast nodes"
  vpc_id      = local.subnets[0].vpc_id
  tags        = local.tags

  # AWS would refuse only the rule that passes the quota, when half of the change has been made.
  lifecycle {
    precondition {
      condition = length(local.ingress) <= var.rules_per_security_group
      error_message = format(
        "The security group needs %d inbound rules, and may have %d. Each of client_cidrs takes %d, so at most %d fit. %s",
        length(local.ingress), var.rules_per_security_group, length(local.client_ports),
        max(0, length(var.client_cidrs) + floor((var.rules_per_security_group - length(local.ingress)) / length(local.client_ports))),
        local.quota_advice,
      )
    }
    precondition {
      condition = length(local.egress) <= var.rules_per_security_group
      error_message = format(
        "The security group needs %d outbound rules, and may have %d. Each of client_cidrs takes 2, and each floating address and each of https_egress_cidrs takes 1. %s",
        length(local.egress), var.rules_per_security_group, local.quota_advice,
      )
    }
  }
}

locals {
  quota_advice = "Merge prefixes, or have AWS raise the quota and set rules_per_security_group."

  floating_sip = { for name, node in local.nodes : node.floating_sip_address => name if node.floating_sip_address != null }
  # The node that each floating address is first routed to.
  first_holders = merge({ for address in var.floating.addresses : address => "n1" }, local.floating_sip)
  floats        = length(local.first_holders) > 0

  sip   = { protocol = "udp", from = 5060, to = 5060 }
  media = { protocol = "udp", from = 20000, to = 20000 + 4 * local.lanes * var.shards - 1 }

  handsets = { protocol = "tcp", from = 8443, to = 8443 }
  client_ports = merge(
    { sip-udp = local.sip, sip-tcp = { protocol = "tcp", from = 5060, to = 5060 }, media = local.media },
    local.tls ? { sip-tls = { protocol = "tcp", from = 5061, to = 5061 } } : {},
    var.handsets ? { handsets = local.handsets } : {},
  )

  # A rule with no prefix is for the nodes themselves. They relay to each other, for pre-established sessions.
  between_nodes = merge(
    { link = { protocol = "tcp", from = 7400, to = 7400, cidr = null }, media = merge(local.media, { cidr = null }) },
    { for address in var.floating.addresses : "media ${address}" => merge(local.media, { cidr = "${address}/32" }) },
  )
  # Before a node takes a floating SIP address, it asks from its fixed address whether another still answers there.
  # A node with no quorum asks the others' fixed addresses whether one of them serves, and passes its emergencies on.
  # A rule for the nodes themselves matches only their fixed addresses, so the way out needs one for each floating address.
  probes     = { sip-probe = merge(local.sip, { cidr = null }) }
  probes_out = { for address in keys(local.floating_sip) : "sip-probe ${address}" => merge(local.sip, { cidr = "${address}/32" }) }

  ingress = merge(
    local.between_nodes,
    local.probes,
    { for pair in setproduct(keys(local.client_ports), var.client_cidrs) : "${pair[0]} ${pair[1]}" => merge(local.client_ports[pair[0]], { cidr = pair[1] }) },
    { for cidr in var.operator_cidrs : "http ${cidr}" => { protocol = "tcp", from = 8080, to = 8080, cidr = cidr } },
    { for cidr in var.operator_cidrs : "webrtc ${cidr}" => { protocol = "udp", from = 8080, to = 8080, cidr = cidr } },
  )
  # Clients choose their own ports, and after a takeover a node writes to one that never wrote to it.
  egress = merge(
    local.between_nodes,
    local.probes,
    local.probes_out,
    { for pair in setproduct(["udp", "tcp"], var.client_cidrs) : "clients ${pair[0]} ${pair[1]}" => { protocol = pair[0], from = 1024, to = 65535, cidr = pair[1] } },
    { for cidr in var.https_egress_cidrs : "https ${cidr}" => { protocol = "tcp", from = 443, to = 443, cidr = cidr } },
  )

  hooks = {
    for name, interface in aws_network_interface.node : name => templatefile("${path.module}/floating-hook.tftpl", {
      region = data.aws_region.current.region, interface = interface.id, tables = var.floating.route_table_ids
    })
  }
}

resource "aws_vpc_security_group_ingress_rule" "node" {
  for_each                     = local.ingress
  security_group_id            = aws_security_group.node.id
  description                  = each.key
  ip_protocol                  = each.value.protocol
  from_port                    = each.value.from
  to_port                      = each.value.to
  cidr_ipv4                    = each.value.cidr
  referenced_security_group_id = each.value.cidr == null ? aws_security_group.node.id : null
  tags                         = local.tags
}

resource "aws_vpc_security_group_egress_rule" "node" {
  for_each                     = local.egress
  security_group_id            = aws_security_group.node.id
  description                  = each.key
  ip_protocol                  = each.value.protocol
  from_port                    = each.value.from
  to_port                      = each.value.to
  cidr_ipv4                    = each.value.cidr
  referenced_security_group_id = each.value.cidr == null ? aws_security_group.node.id : null
  tags                         = local.tags
}

# A subnet's address cannot leave its zone, so a floating address is a route. The hook moves it.
resource "aws_route" "floating" {
  for_each = {
    for pair in setproduct(range(length(var.floating.route_table_ids)), keys(local.first_holders)) : "${pair[0]} ${pair[1]}" => pair
  }
  route_table_id         = var.floating.route_table_ids[each.value[0]]
  destination_cidr_block = "${each.value[1]}/32"
  network_interface_id   = aws_network_interface.node[local.first_holders[each.value[1]]].id

  lifecycle {
    ignore_changes = [network_interface_id]
  }
}
