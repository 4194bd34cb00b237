package wire

// The methods that we serve.
const (
	INVITE    = "INVITE"
	ACK       = "ACK"
	CANCEL    = "CANCEL"
	BYE       = "BYE"
	OPTIONS   = "OPTIONS"
	REGISTER  = "REGISTER"
	UPDATE    = "UPDATE"
	PRACK     = "PRACK"
	INFO      = "INFO"
	MESSAGE   = "MESSAGE"
	PUBLISH   = "PUBLISH"
	SUBSCRIBE = "SUBSCRIBE"
	NOTIFY    = "NOTIFY"
	REFER     = "REFER"

	// AllowedMethods is the value of our Allow header.
	AllowedMethods = "INVITE, ACK, CANCEL, BYE, OPTIONS, REGISTER, UPDATE, PRACK, INFO, MESSAGE, PUBLISH, SUBSCRIBE, NOTIFY, REFER"
	// SupportedInInvite is the Supported of our INVITEs and their 200s (TS 24.379 6.3.3.2.3.2).
	SupportedInInvite = "norefersub, tdialog, timer"
)

// IsAllowed reports whether we serve a method.
func IsAllowed(method string) bool {
	switch method {
	case INVITE, ACK, CANCEL, BYE, OPTIONS, REGISTER, UPDATE, PRACK, INFO, MESSAGE, PUBLISH, SUBSCRIBE, NOTIFY, REFER:
		return true
	}
	return false
}
