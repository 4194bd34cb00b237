package sip

// The methods that we serve.
const (
	invite    = "INVITE"
	ack       = "ACK"
	cancel    = "CANCEL"
	bye       = "BYE"
	options   = "OPTIONS"
	register  = "REGISTER"
	update    = "UPDATE"
	prack     = "PRACK"
	info      = "INFO"
	message   = "MESSAGE"
	publish   = "PUBLISH"
	subscribe = "SUBSCRIBE"
	notify    = "NOTIFY"
	refer     = "REFER"

	allowed = "INVITE, ACK, CANCEL, BYE, OPTIONS, REGISTER, UPDATE, PRACK, INFO, MESSAGE, PUBLISH, SUBSCRIBE, NOTIFY, REFER"
	// supported is the Supported of our INVITEs and their 200s (TS 24.379 6.3.3.2.3.2).
	supported = "norefersub, tdialog, timer"
)

func served(method string) bool {
	switch method {
	case invite, ack, cancel, bye, options, register, update, prack, info, message, publish, subscribe, notify, refer:
		return true
	}
	return false
}
