package model

// The roles of an operator. Each may read, and an admin may do all that the others may.
const (
	ViewerRole      = "viewer"
	DispatcherRole  = "dispatcher"
	AuditorRole     = "auditor"
	ProvisionerRole = "provisioner"
	AdminRole       = "admin"
)

// OperatorRoles lists them.
var OperatorRoles = []string{ViewerRole, DispatcherRole, AuditorRole, ProvisionerRole, AdminRole}
