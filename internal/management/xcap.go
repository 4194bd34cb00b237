package management

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"strings"

	"holdfast/internal/auth/token"
	"holdfast/internal/codec/body"
	"holdfast/internal/directory/document"
	"holdfast/internal/model"
)

// Whole documents by XCAP (RFC 4825), to be read and never written.

var stepOf = map[document.Kind]model.HandsetStep_Kind{
	document.UEConfiguration:      model.HandsetStep_UE_CONFIGURATION,
	document.UserProfile:          model.HandsetStep_USER_PROFILE,
	document.ServiceConfiguration: model.HandsetStep_SERVICE_CONFIGURATION,
	document.Group:                model.HandsetStep_GROUP_DOCUMENT,
	document.GroupKeys:            model.HandsetStep_KEY_MANAGEMENT,
}

var errNoKeyManagement = errors.New("this system has no key management: set confidentiality-protection, integrity-protection, " +
	"protect-media and protect-floor-control-signalling to false in the handset")

func (s *Server) serveDocument(x *exchange, p document.Path) {
	methods := []string{http.MethodGet}
	if p.Kind == document.Group {
		methods = append(methods, http.MethodPost)
	}
	x.serve(func(x *exchange) {
		switch {
		case p.Kind == document.Unknown || p.Folder:
			x.fail(http.StatusNotFound, document.ErrNotFound.Error())
		case p.Kind == document.InitialConfiguration:
			s.serveInitial(x, p)
		default:
			user, err := s.serveToBearer(x, p)
			// Without a token that shows one, the user is whoever the path names.
			s.noteAnswer(x, cmp.Or(user, p.Owner), stepOf[p.Kind], err)
		}
	}, methods...)
}

func (s *Server) serveInitial(x *exchange, p document.Path) {
	at := document.Servers{URL: x.base, Authorization: x.base + authorizationPath, Token: x.base + tokenPath}
	if issuer := x.system.Issuer; issuer != nil {
		endpoints, err := s.outside.Endpoints(issuer)
		if err != nil {
			s.refuseUndecided(x, err)
			return
		}
		at.Authorization, at.Token = endpoints.AuthURL, endpoints.TokenURL
	}
	s.send(x, p, document.Initial(x.system, at, p))
}

// refuseUndecided keeps the details from the client, since they may name addresses within the operator's network.
func (s *Server) refuseUndecided(x *exchange, err error) {
	s.Logger.Debug("cannot reach the issuer of tokens", "error", err)
	x.fail(http.StatusServiceUnavailable, token.ErrUnreachable.Error())
}

// serveToBearer returns the user, if the token shows one, and why it has refused the request.
func (s *Server) serveToBearer(x *exchange, p document.Path) (user string, _ error) {
	b, err := s.check(x.Context(), x.bearerToken(), token.Configuration|token.Groups)
	switch {
	case errors.Is(err, token.ErrUnreachable):
		s.refuseUndecided(x, err)
		return b.User, token.ErrUnreachable
	case errors.Is(err, errNoToken): // TS 24.482 A.2.3
		x.fail(http.StatusForbidden, err.Error())
		return "", err
	case err != nil:
		x.w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`) // RFC 6750 3.1
		x.fail(http.StatusUnauthorized, err.Error())
		return b.User, err
	}
	read := s.Directory.Documents().Read
	if x.Method == http.MethodPost {
		if err := checkGroupOperation(x); err != nil {
			x.fail(http.StatusBadRequest, err.Error())
			return b.User, err
		}
		read = s.Directory.Documents().ReadWithoutMembers
	}
	// A NOTIFY comes from a shard's leader, whose copy of the directory may be ahead of this one. The handset would keep an older
	// document until the next change. Without a quorum nothing changes, and this copy is the best that there is.
	s.catchUpIfPossible(x.Context())
	doc, err := read(b.User, b.documentAccess(), p)
	switch {
	case errors.Is(err, document.ErrNotFound):
		x.fail(http.StatusNotFound, err.Error())
	case err != nil:
		x.fail(http.StatusForbidden, err.Error())
	case !s.send(x, p, doc):
		err = errAnswered
	}
	return b.User, err
}

func checkGroupOperation(x *exchange) error {
	content, err := io.ReadAll(x.Body)
	if err != nil {
		return err
	}
	return body.CheckGroupOperation(content)
}

func (x *exchange) bearerToken() string {
	scheme, text, _ := strings.Cut(x.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return strings.TrimSpace(text)
}

// send reports false if a limit has refused the request.
func (s *Server) send(x *exchange, p document.Path, doc document.Document) bool {
	if cost := len(doc.Content) / bytesPerUnit; cost > 0 && !s.spend(x, cost) {
		return false
	}
	x.w.Header().Set("ETag", `"`+doc.ETag+`"`)
	x.w.Header().Set("Cache-Control", "private, no-cache")
	if x.Method != http.MethodPost && listsETag(x.Header.Values("If-None-Match"), doc.ETag) {
		x.reply(http.StatusNotModified, "", nil)
	} else {
		x.reply(http.StatusOK, p.Kind.ContentType(), doc.Content)
	}
	return true
}

// listsETag also takes a tag without its quotes, which is how a NOTIFY gives it.
func listsETag(headers []string, etag string) bool {
	for item := range strings.SplitSeq(strings.Join(headers, ","), ",") {
		item = strings.TrimPrefix(strings.TrimSpace(item), "W/")
		if item == "*" || strings.Trim(item, `"`) == etag {
			return true
		}
	}
	return false
}

// refuseKeyManagement reads the token only so that the user's operator can see why its handset has stopped.
func (s *Server) refuseKeyManagement(x *exchange) {
	b, _ := s.check(x.Context(), x.bearerToken(), ^token.Scopes(0))
	x.fail(http.StatusNotImplemented, errNoKeyManagement.Error())
	s.noteAnswer(x, b.User, model.HandsetStep_KEY_MANAGEMENT, errNoKeyManagement)
}
