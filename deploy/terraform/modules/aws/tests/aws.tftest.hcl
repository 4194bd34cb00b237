# The provider is a mock: these show what the module asks for, and not that AWS accepts it.

mock_provider "aws" {
  mock_data "aws_partition" {
    defaults = { partition = "aws" }
  }
  mock_data "aws_region" {
    defaults = { region = "eu-west-1" }
  }
  mock_data "aws_caller_identity" {
    defaults = { account_id = "111122223333" }
  }
  mock_data "aws_ssm_parameter" {
    defaults = { insecure_value = "ami-latest" }
  }
  mock_data "aws_subnet" {
    defaults = { vpc_id = "vpc-1", cidr_block = "10.0.0.0/24" }
  }
}

variables {
  subnets        = { eu-west-1a = "subnet-a", eu-west-1b = "subnet-b", eu-west-1c = "subnet-c" }
  client_cidrs   = ["198.51.100.0/24"]
  operator_cidrs = ["203.0.113.0/28"]
  package        = { bucket = "releases", key = "holdfast.tar.gz", sha256 = "0000000000000000000000000000000000000000000000000000000000000000" }
  secret_arns = {
    cluster      = "arn:aws:secretsmanager:eu-west-1:111122223333:secret:cluster"
    provisioning = "arn:aws:secretsmanager:eu-west-1:111122223333:secret:system"
  }
}

run "three_nodes" {
  assert {
    condition     = [for i in aws_network_interface.node : i.subnet_id] == ["subnet-a", "subnet-b", "subnet-c"]
    error_message = "Each zone must have a node."
  }
  assert {
    condition     = alltrue([for i in aws_instance.node : i.root_block_device[0].encrypted && i.metadata_options[0].http_tokens == "required" && length(i.user_data) < 16384])
    error_message = "Disks must be encrypted, metadata guarded, and user data within its limit."
  }
  assert {
    condition = toset([for r in aws_vpc_security_group_ingress_rule.node : "${r.ip_protocol} ${r.from_port}-${r.to_port} ${coalesce(r.cidr_ipv4, "nodes")}"]) == toset([
      "udp 5060-5060 198.51.100.0/24", "tcp 5060-5060 198.51.100.0/24", "udp 20000-31999 198.51.100.0/24",
      "tcp 8080-8080 203.0.113.0/28", "udp 8080-8080 203.0.113.0/28", "tcp 7400-7400 nodes", "udp 20000-31999 nodes", "udp 5060-5060 nodes",
    ])
    error_message = "Other ports are open than those needed."
  }
  assert {
    condition = toset([for r in aws_vpc_security_group_egress_rule.node : "${r.ip_protocol} ${r.from_port}-${r.to_port} ${coalesce(r.cidr_ipv4, "nodes")}"]) == toset([
      "udp 1024-65535 198.51.100.0/24", "tcp 1024-65535 198.51.100.0/24", "tcp 443-443 0.0.0.0/0", "tcp 7400-7400 nodes", "udp 20000-31999 nodes",
      "udp 5060-5060 nodes",
    ])
    error_message = "Nodes may send elsewhere than they need."
  }
  assert {
    condition = { for s in jsondecode(aws_iam_role_policy.node.policy).Statement : s.Action => s.Resource } == {
      "s3:GetObject"                  = ["arn:aws:s3:::releases/holdfast.tar.gz"]
      "secretsmanager:GetSecretValue" = [var.secret_arns.cluster, var.secret_arns.provisioning]
    }
    error_message = "The role has other rights than it needs."
  }
  assert {
    condition     = strcontains(aws_instance.node["n1"].user_data, "--secret-id '${var.secret_arns.cluster}'")
    error_message = "A node must fetch the secret itself."
  }
  assert {
    condition     = length(aws_route.floating) == 0 && aws_network_interface.node["n1"].source_dest_check
    error_message = "Nothing floats unless asked."
  }
}

run "growth_and_a_new_release_replace_no_node" {
  variables {
    node_count = 5
    ami        = "ami-next"
    package    = { bucket = "releases", key = "next.tar.gz", sha256 = "1111111111111111111111111111111111111111111111111111111111111111" }
  }
  assert {
    condition     = alltrue([for name in ["n1", "n2", "n3"] : aws_instance.node[name].ami == "ami-latest" && !strcontains(aws_instance.node[name].user_data, "next.tar.gz")])
    error_message = "A node that ran was changed."
  }
  assert {
    condition     = aws_instance.node["n5"].ami == "ami-next" && strcontains(aws_instance.node["n5"].user_data, "next.tar.gz")
    error_message = "A new node must have the new release."
  }
  assert {
    condition     = [output.nodes.n4.zone, output.nodes.n5.zone] == ["eu-west-1a", "eu-west-1b"]
    error_message = "The zones must fill in turn."
  }
  assert {
    condition     = yamldecode(module.config.files.n5).join == ["10.0.0.11", "10.0.0.12", "10.0.0.13"]
    error_message = "A new node must join through the founders."
  }
}

run "floating_addresses_and_tls" {
  variables {
    shards   = 2
    handsets = true
    floating = { addresses = ["192.0.2.1", "192.0.2.2"], route_table_ids = ["rtb-1", "rtb-2"] }
    secret_arns = {
      cluster      = "arn:aws:secretsmanager:eu-west-1:111122223333:secret:cluster"
      provisioning = "arn:aws:secretsmanager:eu-west-1:111122223333:secret:system"
      tls          = "arn:aws:secretsmanager:eu-west-1:111122223333:secret:tls"
    }
  }
  assert {
    condition     = length(aws_route.floating) == 4 && !aws_network_interface.node["n1"].source_dest_check
    error_message = "Each address needs a route in each table, to an interface that accepts it."
  }
  assert {
    condition = contains(jsondecode(aws_iam_role_policy.node.policy).Statement, {
      Effect   = "Allow", Action = "ec2:ReplaceRoute"
      Resource = ["arn:aws:ec2:eu-west-1:111122223333:route-table/rtb-1", "arn:aws:ec2:eu-west-1:111122223333:route-table/rtb-2"]
    })
    error_message = "The hook may change just those tables."
  }
  assert {
    condition     = strcontains(local.hooks.n2, aws_network_interface.node["n2"].id)
    error_message = "A node's hook must name its own interface."
  }
  assert {
    condition     = yamldecode(module.config.files.n2).floating-addresses == "192.0.2.1,192.0.2.2" && yamldecode(module.config.files.n2).tls-key == "/etc/holdfast/tls.pem"
    error_message = "The nodes are not told."
  }
  assert {
    condition     = aws_vpc_security_group_ingress_rule.node["sip-tls 198.51.100.0/24"].from_port == 5061 && aws_vpc_security_group_ingress_rule.node["media 192.0.2.1"].to_port == 23999
    error_message = "The ports do not follow."
  }
  assert {
    condition     = aws_vpc_security_group_ingress_rule.node["handsets 198.51.100.0/24"].from_port == tonumber(yamldecode(module.config.files.n2).client-http-port)
    error_message = "Clients must reach the port for handsets."
  }
}

run "floating_sip_addresses_alone" {
  variables {
    floating = { sip_addresses = ["192.0.2.11", "192.0.2.12", "192.0.2.13", "192.0.2.14"], route_table_ids = ["rtb-1"] }
  }
  assert {
    condition     = output.sip_addresses == { n1 = "192.0.2.11", n2 = "192.0.2.12", n3 = "192.0.2.13" }
    error_message = "Clients must get the floating addresses, and not the spare one."
  }
  assert {
    condition     = length(aws_route.floating) == 3 && aws_route.floating["0 192.0.2.12"].network_interface_id == aws_network_interface.node["n2"].id
    error_message = "Each address must begin with a route to its own node."
  }
  assert {
    condition     = !aws_network_interface.node["n2"].source_dest_check && strcontains(aws_iam_role_policy.node.policy, "ec2:ReplaceRoute")
    error_message = "A node must be able to move an address, and to accept its packets."
  }
  assert {
    condition = { for key, value in yamldecode(module.config.files.n2) : key => value if startswith(key, "floating") } == {
      floating-sip-address = "192.0.2.12", floating-hook = "/etc/holdfast/floating-hook"
    }
    error_message = "The nodes are not told just that."
  }
  assert {
    condition = toset([for r in aws_vpc_security_group_egress_rule.node : "${r.ip_protocol} ${coalesce(r.cidr_ipv4, "nodes")}" if r.from_port == 5060]) == toset([
      "udp 192.0.2.11/32", "udp 192.0.2.12/32", "udp 192.0.2.13/32", "udp nodes",
    ]) && aws_vpc_security_group_ingress_rule.node["sip-probe"].referenced_security_group_id == aws_security_group.node.id
    error_message = "A node that cannot ask would take an address that is still served."
  }
}

run "too_few_media_addresses" {
  command = plan
  variables {
    floating = { addresses = ["192.0.2.1"], route_table_ids = ["rtb-1"] }
  }
  expect_failures = [var.floating]
}

run "too_few_sip_addresses" {
  command = plan
  variables {
    floating = { sip_addresses = ["192.0.2.11", "192.0.2.12"], route_table_ids = ["rtb-1"] }
  }
  expect_failures = [var.floating]
}

run "one_address_for_sip_and_media" {
  command = plan
  variables {
    shards   = 1
    floating = { addresses = ["192.0.2.11"], sip_addresses = ["192.0.2.11", "192.0.2.12", "192.0.2.13"], route_table_ids = ["rtb-1"] }
  }
  expect_failures = [var.floating]
}

run "sip_addresses_with_no_route_table" {
  command = plan
  variables {
    floating = { sip_addresses = ["192.0.2.11", "192.0.2.12", "192.0.2.13"], route_table_ids = [] }
  }
  expect_failures = [var.floating]
}

run "fourteen_prefixes_fit_with_tls" {
  command = plan
  variables {
    client_cidrs   = [for i in range(14) : "10.${i + 1}.0.0/16"]
    operator_cidrs = []
    secret_arns = {
      cluster      = "arn:aws:secretsmanager:eu-west-1:111122223333:secret:cluster"
      provisioning = "arn:aws:secretsmanager:eu-west-1:111122223333:secret:system"
      tls          = "arn:aws:secretsmanager:eu-west-1:111122223333:secret:tls"
    }
  }
  assert {
    condition     = length(aws_vpc_security_group_ingress_rule.node) == 59
    error_message = "The manual's count of rules is wrong."
  }
}

run "fifteen_are_refused_before_any_change" {
  command = plan
  variables {
    client_cidrs = [for i in range(15) : "10.${i + 1}.0.0/16"]
    secret_arns = {
      cluster      = "arn:aws:secretsmanager:eu-west-1:111122223333:secret:cluster"
      provisioning = "arn:aws:secretsmanager:eu-west-1:111122223333:secret:system"
      tls          = "arn:aws:secretsmanager:eu-west-1:111122223333:secret:tls"
    }
  }
  expect_failures = [aws_security_group.node]
}

run "fifteen_fit_a_raised_quota" {
  command = plan
  variables {
    rules_per_security_group = 65
    client_cidrs             = [for i in range(15) : "10.${i + 1}.0.0/16"]
    secret_arns = {
      cluster      = "arn:aws:secretsmanager:eu-west-1:111122223333:secret:cluster"
      provisioning = "arn:aws:secretsmanager:eu-west-1:111122223333:secret:system"
      tls          = "arn:aws:secretsmanager:eu-west-1:111122223333:secret:tls"
    }
  }
  assert {
    condition     = length(aws_vpc_security_group_ingress_rule.node) == 65
    error_message = "Every prefix must have its rules."
  }
}

run "outbound_rules_are_counted_too" {
  command = plan
  variables {
    https_egress_cidrs = [for i in range(57) : "10.${i + 1}.0.0/16"]
  }
  expect_failures = [aws_security_group.node]
}

run "faults_are_refused" {
  command = plan
  variables {
    subnets        = { eu-west-1a = "subnet-a", eu-west-1b = "subnet-b" }
    node_count     = 2
    secret_arns    = { cluster = "the text of a secret, given by mistake", provisioning = "" }
    operator_cidrs = ["0.0.0.0/0"]
    settings       = { sip-port = 5070 }
  }
  expect_failures = [var.subnets, var.node_count, var.secret_arns, var.operator_cidrs, var.settings]
}
