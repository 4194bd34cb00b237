package model

// RaisesDistress reports whether a request asks for an emergency, an imminent peril or an alert.
func (m *Message) RaisesDistress() bool {
	info := m.GetBody().GetInfo()
	return info.GetEmergency() == True || info.GetImminentPeril() == True || info.GetAlert() == True
}
