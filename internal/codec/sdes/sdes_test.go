package sdes

import (
	"encoding/base64"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	secret = strings.Repeat("0123456789", 3)
	inline = KeyPrefix + base64.StdEncoding.EncodeToString([]byte(secret))
)

func TestParse(t *testing.T) {
	for text, want := range map[string]Crypto{
		"crypto:1 AES_CM_128_HMAC_SHA1_80 " + inline:                          {1, AES128CM80, secret, ""},
		"CRYPTO:7  aes_cm_128_hmac_sha1_32 " + inline + "|2^31 WSH=64 -x":     {7, AES128CM32, secret, ""},
		"crypto:2 AES_CM_128_HMAC_SHA1_80 " + inline + "|2^20|258:4":          {2, AES128CM80, secret, "\x00\x00\x01\x02"},
		"crypto:3 AEAD_AES_128_GCM " + inline[:len(KeyPrefix)+36] + "Nw":      {3, AES128GCM, secret[:28], ""},
		"crypto:3 AEAD_AES_128_GCM " + inline[:len(KeyPrefix)+36] + "Nw==|64": {3, AES128GCM, secret[:28], ""},
	} {
		got, err := Parse(text)
		require.NoError(t, err, text)
		assert.Equal(t, want, got, text)
	}
}

func TestParseRefusesAndNeverRepeatsTheKey(t *testing.T) {
	const start = "crypto:1 AES_CM_128_HMAC_SHA1_80 "
	for text, want := range map[string]error{
		"key-mgmt:mikey QQ==":                        errSyntax,
		start + inline + "|1:1;" + inline + "|2:1":   errSyntax,
		"crypto:1 F8_128_HMAC_SHA1_80 " + inline:     errSuite,
		"crypto:1 AES_256_CM_HMAC_SHA1_80 " + inline: errKey,
		start + KeyPrefix + strings.Repeat("*", 40):  errKey,
		start + inline + "|256:1":                    errMKI,
		start + inline + " UNENCRYPTED_SRTP":         errParameter,
		start + inline + " KDR=10":                   errParameter,
	} {
		_, err := Parse(text)
		assert.Equal(t, want, err, text)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("crypto:2 AES_CM_128_HMAC_SHA1_80 " + inline + "|2^20|258:4")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := Parse(text)
		if err != nil {
			return
		}
		again, err := Parse(c.Text())
		require.NoError(t, err)
		require.Equal(t, c, again)
	})
}
