package provision

import (
	"crypto/md5"
	"crypto/sha256"
	"encoding/hex"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

// readCredentials turns passwords into the hashes of RFC 7616 3.4.2. A user logs
// in as the user@host of its public identity, or as the user part if no other has it.
func (s *system) readCredentials(users []user) {
	sharing := make(map[string]int, len(users))
	for _, u := range users {
		s.pacer.Step()
		short, _ := uri.Split(u.PublicIdentity)
		sharing[short]++
	}
	var lockedOut []user
	for _, u := range users {
		s.pacer.Step()
		entry := u.entry()
		short, full := usernames(u.PublicIdentity)
		switch hasPassword, hasDigest := entry.has("password"), entry.has("password_digest"); {
		case hasPassword && hasDigest:
			entry.get("password_digest").fault("a user has either this or a password, not both")
		case hasPassword:
			password := readPassword(entry.get("password"))
			u.Credentials = append(u.Credentials, credential(full, s.System.Domain, password))
			if short != full && sharing[short] == 1 && !s.unchanged.sharesName(short) {
				u.Credentials = append(u.Credentials, credential(short, s.System.Domain, password))
			}
		case hasDigest:
			f := entry.get("password_digest")
			u.Credentials = append(u.Credentials, readDigest(f, full, "user_part"))
			f = (mapping{f}).get("user_part")
			if !f.empty() && short != full {
				u.Credentials = append(u.Credentials, readDigest(f, short))
			}
		case !u.Disabled && len(s.System.TrustedCores) == 0:
			lockedOut = append(lockedOut, u)
		}
	}
	if len(lockedOut) > 0 {
		first := lockedOut[0].source
		first.warnings.add(first.line, "this user has no password and there is no trusted core, so it cannot register (%d in all)",
			len(lockedOut))
	}
}

// usernames are the same for a tel: identity, which has no host.
func usernames(identity string) (short, full string) {
	user, host := uri.Split(identity)
	if host == "" {
		return user, user
	}
	return user, user + "@" + host
}

func readPassword(f field) string {
	password, ok := f.text()
	if f.empty() || ok && password == "" {
		f.fault("it is empty; one that begins with # or &, or is ~ or null, needs quotes")
	}
	return password
}

func credential(username, realm, password string) *model.Credential {
	secret := []byte(username + ":" + realm + ":" + password)
	weak, strong := md5.Sum(secret), sha256.Sum256(secret)
	return &model.Credential{Username: username, Md5: weak[:], Sha256: strong[:]}
}

// readDigest never repeats a digest, which lets its holder in just as the password does.
func readDigest(f field, username string, otherKeys ...string) *model.Credential {
	c := &model.Credential{Username: username}
	if f.kind == scalarKind {
		c.Md5, c.Sha256 = parseHash(f.node.text, md5.Size), parseHash(f.node.text, sha256.Size)
		if c.Md5 == nil && c.Sha256 == nil {
			f.fault("write 32 hex digits for MD5, or 64 for SHA-256")
		}
		return c
	}
	m, ok := f.mapping(append([]string{"md5", "sha256"}, otherKeys...)...)
	if ok && m.get("md5").empty() && m.get("sha256").empty() {
		f.fault("it has neither md5 nor sha256")
	}
	c.Md5, c.Sha256 = readHash(m.get("md5"), md5.Size), readHash(m.get("sha256"), sha256.Size)
	return c
}

func readHash(f field, size int) []byte {
	text, ok := f.text()
	hash := parseHash(text, size)
	if ok && hash == nil {
		f.fault("write %d hex digits", hex.EncodedLen(size))
	}
	return hash
}

// parseHash returns nil unless text is the hex of so many bytes.
func parseHash(text string, size int) []byte {
	if hash, err := hex.DecodeString(text); err == nil && len(hash) == size {
		return hash
	}
	return nil
}
