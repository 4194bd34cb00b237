package secret

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
)

// Sealer encrypts what must not be stored in the clear, under keys that derive from the cluster's secrets.
type Sealer []cipher.AEAD

// NewSealer takes the secret and, while that is being changed, the previous one. It passes over nil.
func NewSealer(secrets ...[]byte) (s Sealer) {
	for _, secret := range secrets {
		if secret == nil {
			continue
		}
		mac := hmac.New(sha256.New, secret)
		mac.Write([]byte("holdfast sealed keys"))
		block, _ := aes.NewCipher(mac.Sum(nil)) // Neither can fail with a key of 32 bytes.
		aead, _ := cipher.NewGCMWithRandomNonce(block)
		s = append(s, aead)
	}
	return s
}

// Seal returns a sealed copy for each secret.
func (s Sealer) Seal(plain []byte) (copies [][]byte) {
	for _, aead := range s {
		copies = append(copies, aead.Seal(nil, nil, plain, nil))
	}
	return copies
}

// Open returns what a copy holds, or nil if none was sealed under a secret of ours.
func (s Sealer) Open(copies [][]byte) []byte {
	for _, aead := range s {
		for _, sealed := range copies {
			if plain, err := aead.Open(nil, nil, sealed, nil); err == nil {
				return plain
			}
		}
	}
	return nil
}
