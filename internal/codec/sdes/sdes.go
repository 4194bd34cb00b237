// Package sdes reads and writes the a=crypto attribute, in which SDP carries the keys of SRTP (RFC 4568).
package sdes

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const (
	// Attribute begins the attribute, after the "a=".
	Attribute = "crypto:"
	// KeyPrefix comes before a key. The keys in stored records are found by it, so no other spelling is read.
	KeyPrefix = "inline:"

	maxMKI = 8 // Bytes.
)

// Suite is a cipher with its authentication.
type Suite uint8

// The suites of RFC 4568 6.2, RFC 6188 and RFC 7714.
const (
	AES128CM80 Suite = iota + 1
	AES128CM32
	AES256CM80
	AES256CM32
	AES128GCM
	AES256GCM
)

type suiteInfo struct {
	name      string
	key, salt int
}

var suites = []suiteInfo{
	AES128CM80: {"AES_CM_128_HMAC_SHA1_80", 16, 14}, AES128CM32: {"AES_CM_128_HMAC_SHA1_32", 16, 14},
	AES256CM80: {"AES_256_CM_HMAC_SHA1_80", 32, 14}, AES256CM32: {"AES_256_CM_HMAC_SHA1_32", 32, 14},
	AES128GCM: {"AEAD_AES_128_GCM", 16, 12}, AES256GCM: {"AEAD_AES_256_GCM", 32, 12},
}

func (s Suite) String() string { return suites[s].name }

// KeySize returns the bytes of a master key and its salt together.
func (s Suite) KeySize() int { return suites[s].key + suites[s].salt }

// Crypto is one attribute: the key with which its writer encrypts. The zero value is no key.
type Crypto struct {
	Tag   uint32
	Suite Suite
	// Key is the bytes of the master key and then of the salt. MKI is the bytes that name it in each packet, if any do.
	Key, MKI string
}

// Keys is what an offer and its answer have settled for a leg.
type Keys struct{ Ours, Theirs Crypto }

// Master returns the master key and the master salt.
func (c Crypto) Master() (key, salt []byte) {
	size := suites[c.Suite].key
	return []byte(c.Key[:size]), []byte(c.Key[size:])
}

// Text returns the attribute without its "a=".
func (c Crypto) Text() string {
	text := fmt.Sprintf("%s%d %s %s%s", Attribute, c.Tag, c.Suite, KeyPrefix, base64.StdEncoding.EncodeToString([]byte(c.Key)))
	if c.MKI == "" {
		return text
	}
	padded := append(make([]byte, maxMKI-len(c.MKI)), c.MKI...)
	return fmt.Sprintf("%s|%d:%d", text, binary.BigEndian.Uint64(padded), len(c.MKI))
}

// Is reports whether an attribute is an a=crypto.
func Is(attribute string) bool {
	return len(attribute) >= len(Attribute) && strings.EqualFold(attribute[:len(Attribute)], Attribute)
}

// No error repeats the peer's text, since that may be a key.
var (
	errSyntax    = errors.New("a=crypto is not a tag, a suite and one inline key")
	errSuite     = errors.New("a=crypto has no suite of AES-CM or AES-GCM")
	errKey       = errors.New("the key of a=crypto is not base64 of the length that its suite needs")
	errMKI       = errors.New("the MKI of a=crypto is not a number of at most 8 bytes")
	errParameter = errors.New("a=crypto has a session parameter that weakens SRTP or derives new keys")
)

// Parse reads an attribute without its "a=". If only the key is at fault, the result has the tag and the suite.
func Parse(attribute string) (Crypto, error) {
	if !Is(attribute) {
		return Crypto{}, errSyntax
	}
	words := strings.Fields(attribute[len(Attribute):])
	if len(words) < 3 || !strings.HasPrefix(words[2], KeyPrefix) || strings.Contains(words[2], ";") {
		return Crypto{}, errSyntax
	}
	tag, err := strconv.ParseUint(words[0], 10, 30)
	if err != nil {
		return Crypto{}, errSyntax
	}
	suite := slices.IndexFunc(suites, func(s suiteInfo) bool { return strings.EqualFold(s.name, words[1]) })
	if suite < 0 {
		return Crypto{}, errSuite
	}
	if slices.ContainsFunc(words[3:], changesSRTP) {
		return Crypto{}, errParameter
	}
	c := Crypto{Tag: uint32(tag), Suite: Suite(suite)}
	err = c.readKey(words[2][len(KeyPrefix):])
	return c, err
}

// changesSRTP is false for a session parameter that a receiver may ignore (RFC 4568 6.3).
func changesSRTP(parameter string) bool {
	parameter = strings.ToUpper(parameter)
	return !strings.HasPrefix(parameter, "-") && !strings.HasPrefix(parameter, "WSH=") && parameter != "KDR=0"
}

// readKey reads key|lifetime|MKI:length. The lifetime binds only the sender (RFC 4568 6.1).
func (c *Crypto) readKey(text string) error {
	parts := strings.Split(text, "|")
	key, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(parts[0], "="))
	if err != nil || len(key) != c.Suite.KeySize() {
		return errKey
	}
	c.Key = string(key)
	value, length, found := strings.Cut(parts[len(parts)-1], ":")
	if !found {
		return nil
	}
	size, err := strconv.Atoi(length)
	if err != nil || size < 1 || size > maxMKI {
		return errMKI
	}
	number, err := strconv.ParseUint(value, 10, 8*size)
	if err != nil {
		return errMKI
	}
	c.MKI = string(binary.BigEndian.AppendUint64(nil, number)[maxMKI-size:])
	return nil
}
