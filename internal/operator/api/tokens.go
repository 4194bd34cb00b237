package api

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"time"

	"holdfast/internal/model"
)

const (
	// A named token is this, its name, a dot, and 130 random bits.
	tokenPrefix  = "hft."
	rootName     = "root"
	maxTokens    = 1000
	maxTokenDays = 3650
	// rolesVersion is the first whose nodes know a token's agency. An earlier one would let that token see the whole system.
	rolesVersion = 2
)

// The roles of the first release. ReadOnly has the powers of a viewer.
const (
	ReadOnly = "read-only"
	Admin    = model.AdminRole
)

var tokenName = regexp.MustCompile(`^[A-Za-z0-9][\w.@-]{0,63}$`)

// nameRule is tokenName in words.
const nameRule = "up to 64 letters, digits and . _ @ -, of which the first is a letter or a digit"

// Token is an entry of /v1/tokens, and the bearer of a request.
type Token struct {
	Name string `json:"name"`
	Role string `json:"role"`
	// Agency is empty for the whole system.
	Agency  string    `json:"agency,omitempty"`
	Created time.Time `json:"created,omitzero"`
	Creator string    `json:"creator,omitempty"`
	Expires time.Time `json:"expires,omitzero"`
	// Listen is the right to recorded voice.
	Listen bool `json:"listen,omitempty"`
	// Text is shown once, when the token is made.
	Text string `json:"token,omitempty"`
	// Warning comes with Text, if the token may be a mistake.
	Warning string `json:"warning,omitempty"`
}

// TokenRequest asks for a token. ExpiresIn is like 12h or 90d, or never.
type TokenRequest struct {
	Name      string `json:"name"`
	Role      string `json:"role"`
	Agency    string `json:"agency,omitempty"`
	ExpiresIn string `json:"expires_in"`
	Listen    bool   `json:"listen,omitempty"`
}

func describeToken(t *model.Token) Token {
	role := cmp.Or(t.Role, ReadOnly)
	if t.Admin {
		role = Admin
	}
	return Token{
		Name: t.Name, Role: role, Agency: t.Agency, Listen: t.Listen,
		Created: timeOf(t.Created), Creator: t.Creator, Expires: timeOf(t.Expires),
	}
}

func (s server) tokens(w http.ResponseWriter, r *http.Request) {
	if d, ok := s.directory(w, r); ok {
		tokens := []Token{}
		for _, t := range d.Tokens() {
			tokens = append(tokens, describeToken(t))
		}
		reply(w, http.StatusOK, map[string][]Token{"tokens": tokens})
	}
}

func (s server) createToken(w http.ResponseWriter, r *http.Request) {
	t, text, err := newToken(json.NewDecoder(http.MaxBytesReader(w, r.Body, 1<<10)), bearerOf(r).Agency)
	if err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	if !s.mayGrant(w, r, t) {
		return
	}
	d, ok := s.directory(w, r)
	if !ok {
		return
	}
	if countNamed(d.Directory.Tokens()) >= maxTokens {
		fail(w, http.StatusConflict, fmt.Sprintf("there are %d tokens already: revoke some", maxTokens))
		return
	}
	t.Creator = bearerOf(r).Name
	shown, end := describeToken(t), "never expires"
	shown.Text = text
	if t.Agency != "" && !slices.Contains(d.Directory.Running().Agencies(), t.Agency) {
		shown.Warning = "the agency " + t.Agency + " has no user, group or alias, so check its spelling"
	}
	if t.Expires != 0 {
		end = "expires at " + shown.Expires.Format(time.RFC3339)
	}
	if t.Listen {
		end += ", and may listen to recordings"
	}
	if t.Agency != "" {
		end += ", for the agency " + t.Agency
	}
	switch added, err := d.AddToken(r.Context(), t, fmt.Sprintf("made the %s token %s, which %s", shown.Role, t.Name, end)); {
	case err != nil:
		unavailable(w, err)
	case !added:
		fail(w, http.StatusConflict, "there is a token named "+t.Name+" already: revoke it first")
	default:
		reply(w, http.StatusOK, shown)
	}
}

// mayGrant answers the request if it reports false. Only admins make tokens, so no role is beyond the bearer's own.
func (s server) mayGrant(w http.ResponseWriter, r *http.Request, t *model.Token) bool {
	bearer := bearerOf(r)
	switch {
	case bearer.Agency != "" && t.Agency != bearer.Agency:
		fail(w, http.StatusForbidden, "the token "+bearer.Name+" belongs to the agency "+bearer.Agency+", and can make tokens only for that")
		return false
	case (t.Agency != "" || t.Role != "") && s.Cluster().Version < rolesVersion:
		fail(w, http.StatusConflict, fmt.Sprintf(
			"an agency, or a role other than %s and %s, needs cluster version %d: it rises once every node is upgraded and up",
			ReadOnly, Admin, rolesVersion))
		return false
	}
	return !t.Listen || s.mayGrantListening(w, r)
}

// mayGrantListening answers the request if it reports false.
func (s server) mayGrantListening(w http.ResponseWriter, r *http.Request) bool {
	if bearer := bearerOf(r); !bearer.Listen {
		fail(w, http.StatusForbidden, "the token "+bearer.Name+" may not listen to recordings, and so cannot give that right")
		return false
	}
	_, ok := s.archive(w)
	return ok
}

func newToken(body *json.Decoder, defaultAgency string) (_ *model.Token, text string, _ error) {
	var q TokenRequest
	body.DisallowUnknownFields()
	switch err := body.Decode(&q); {
	case err != nil:
		return nil, "", fmt.Errorf("the body must be JSON with name, role and expires_in: %w", err)
	case !tokenName.MatchString(q.Name) || q.Name == rootName:
		return nil, "", errors.New("name: write " + nameRule + ", and not " + rootName)
	case q.Role != "" && q.Role != ReadOnly && !slices.Contains(model.OperatorRoles, q.Role):
		return nil, "", fmt.Errorf("role: %q is not %s", q.Role, orList(model.OperatorRoles))
	}
	agency, err := model.ParseAgency(cmp.Or(q.Agency, defaultAgency, model.NoAgency))
	if err != nil {
		return nil, "", fmt.Errorf("agency: %q %w", q.Agency, err)
	}
	text = tokenPrefix + q.Name + "." + rand.Text()
	digest := sha256.Sum256([]byte(text))
	t := &model.Token{Name: q.Name, Admin: q.Role == Admin, Listen: q.Listen, Sha256: digest[:], Created: time.Now().UnixMilli()}
	t.Agency = agency
	if q.Role != Admin && q.Role != ReadOnly {
		t.Role = q.Role
	}
	if life := cmp.Or(q.ExpiresIn, "90d"); life != "never" {
		d, _ := parseDuration(life) // Text that is no duration gives 0.
		if d < time.Second || d > maxTokenDays*day {
			return nil, "", fmt.Errorf("expires_in: %q is not a time from 1s to %dd, such as 12h or 90d, nor never", life, maxTokenDays)
		}
		t.Expires = t.Created + d.Milliseconds()
	}
	return t, text, nil
}

func (s server) revokeToken(w http.ResponseWriter, r *http.Request) {
	if d, ok := s.directory(w, r); ok {
		revoked, err := d.RevokeToken(r.Context(), r.PathValue("name"), bearerOf(r).Name, d.scope)
		replyEnded(w, revoked, err, "there is no such token")
	}
}
