locals {
  arn = "arn:${data.aws_partition.current.partition}"
  route_table_arns = [
    for id in var.floating.route_table_ids : "${local.arn}:ec2:${data.aws_region.current.region}:${data.aws_caller_identity.current.account_id}:route-table/${id}"
  ]
  rights = {
    "s3:GetObject"                  = ["${local.arn}:s3:::${var.package.bucket}/${var.package.key}"]
    "secretsmanager:GetSecretValue" = values(local.secrets)
    "kms:Decrypt"                   = compact([var.secrets_kms_key_arn])
    "ec2:ReplaceRoute"              = local.floats ? local.route_table_arns : []
  }
}

resource "aws_iam_role" "node" {
  name_prefix = "${var.name}-"
  tags        = local.tags
  assume_role_policy = jsonencode({
    Version   = "2012-10-17"
    Statement = [{ Effect = "Allow", Action = "sts:AssumeRole", Principal = { Service = "ec2.amazonaws.com" } }]
  })
}

resource "aws_iam_role_policy" "node" {
  role = aws_iam_role.node.id
  policy = jsonencode({
    Version   = "2012-10-17"
    Statement = [for action, resources in local.rights : { Effect = "Allow", Action = action, Resource = resources } if length(resources) > 0]
  })
}

resource "aws_iam_role_policy_attachment" "session_manager" {
  count      = var.session_manager ? 1 : 0
  role       = aws_iam_role.node.name
  policy_arn = "${local.arn}:iam::aws:policy/AmazonSSMManagedInstanceCore"
}

resource "aws_iam_instance_profile" "node" {
  name_prefix = "${var.name}-"
  role        = aws_iam_role.node.name
  tags        = local.tags
}
