package digest

import (
	"crypto/md5"
	"testing"
	"time"

	client "github.com/icholy/digest"
	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/siptest"
	"holdfast/sip/internal/wire"
)

var policy = Policy{Realm: "x", Offered: []string{model.MD5}, Accepted: []string{model.MD5}}

// login answers a challenge that was made at one time, with another library's digest.
func login(t *testing.T, a *Authenticator, password string, challengedAt time.Time) *wire.Parsed {
	parse := func(headers ...string) *wire.Parsed {
		r, err := wire.Parse([]byte(new(siptest.Composer).Compose("REGISTER sip:x", "", headers...)), &model.Flow{Remote: "127.0.0.7:1"})
		require.Nil(t, err)
		return r
	}
	offered := a.Verify(parse(), policy, nil, challengedAt).Headers
	challenge, err := client.ParseChallenge(wire.OwnHeader(append([]byte("\r\n"), offered...), "WWW-Authenticate"))
	require.NoError(t, err)
	credentials, err := client.Digest(challenge, client.Options{Method: wire.REGISTER, URI: "sip:x", Username: "ann", Password: password})
	require.NoError(t, err)
	return parse("Authorization: " + credentials.String())
}

func ann() *model.User {
	secret := md5.Sum([]byte("ann:x:secret"))
	return &model.User{Credentials: []*model.Credential{{Username: "ann", Md5: secret[:]}}}
}

func TestANonceExpires(t *testing.T) {
	a, now := New([]byte("shared")), time.Now()
	r := login(t, a, "secret", now)
	stale := a.Verify(r, policy, ann(), now.Add(nonceLife+time.Second))
	require.EqualValues(t, 401, stale.Status)
	require.Contains(t, string(stale.Headers), "stale=true")
	require.Nil(t, a.Verify(r, policy, ann(), now.Add(nonceLife-10*time.Second)))
}

func TestALockOutBeginsOnceAndEnds(t *testing.T) {
	a, now := New([]byte("shared")), time.Now()
	for failures := 1; failures <= MaxFailures+1; failures++ {
		locked, err := a.VerifyWithLockout(login(t, a, "guess", now), "sip:ann@x", policy, ann(), now)
		require.EqualValues(t, 403, err.Status)
		require.Equal(t, failures == MaxFailures, locked)
	}
	_, err := a.VerifyWithLockout(login(t, a, "secret", now), "sip:ann@x", policy, ann(), now.Add(LockTime-1))
	require.Contains(t, err.Cause, "locked out")
	_, err = a.VerifyWithLockout(login(t, a, "secret", now), "sip:ann@x", policy, ann(), now.Add(LockTime))
	require.Nil(t, err)
}
