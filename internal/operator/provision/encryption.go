package provision

import "holdfast/internal/model"

// The key media_encryption, of the settings and of a group.

var encryptionNames = map[model.MediaEncryption]string{
	model.MediaEncryption_ENCRYPTION_ALLOWED:  "allowed",
	model.MediaEncryption_ENCRYPTION_REQUIRED: "required",
	model.MediaEncryption_ENCRYPTION_OFF:      "off",
}

func (f field) encryption() model.MediaEncryption {
	named := f.oneOf("allowed", "required", "off")
	for encryption, name := range encryptionNames {
		if name == named {
			return encryption
		}
	}
	return model.MediaEncryption_ENCRYPTION_UNSTATED
}

// systemEncryption stores the default as no value, so that a file which only spells it out needs no new cluster version.
func (f field) systemEncryption() model.MediaEncryption {
	encryption := f.encryption()
	if encryption == model.MediaEncryption_ENCRYPTION_ALLOWED {
		return model.MediaEncryption_ENCRYPTION_UNSTATED
	}
	return encryption
}
