package management

import (
	"container/list"
	"net/netip"
	"strings"
	"sync"
	"time"

	"holdfast/internal/model"
)

const (
	// maxFollowed is how many users' steps a node remembers. Anyone can cause a refused one, so none is written to disk.
	maxFollowed = 20000
	// maxCause is in bytes.
	maxCause  = 200
	stepCount = model.HandsetStep_GROUP_DOCUMENT + 1
)

// progress has the last attempt at each step, for the users who have tried one most recently.
type progress struct {
	mu     sync.Mutex
	byUser map[string]*list.Element
	recent list.List // Of *steps, the least recently used first.
}

type steps struct {
	user     string
	attempts [stepCount]attempt
}

type attempt struct {
	at      int64
	source  netip.Addr
	refusal string
}

// note records a step of a user who exists. refusal is nil if it has succeeded.
func (s *Server) note(user string, step model.HandsetStep_Kind, source netip.Addr, refusal error) (isKnown bool) {
	if s.Directory.User(user) == nil {
		return false
	}
	a, outcome := attempt{at: time.Now().UnixMilli(), source: source}, "done"
	if refusal != nil {
		cause := refusal.Error()
		a.refusal, outcome = strings.ToValidUTF8(cause[:min(len(cause), maxCause)], "?"), "refused"
	}
	s.steps.WithLabelValues(step.Name(), outcome).Inc()
	s.progress.mu.Lock()
	defer s.progress.mu.Unlock()
	s.progress.stepsOf(user).attempts[step] = a
	return true
}

// noteAnswer is note for a request that has been answered. A refusal is also listed with those of the edge.
func (s *Server) noteAnswer(x *exchange, user string, step model.HandsetStep_Kind, refusal error) {
	if s.note(user, step, x.source, refusal) && refusal != nil {
		s.Refused(user, &model.EdgeRefusal{
			At: time.Now().UnixMilli(), Method: x.Method, Target: x.URL.Path, Source: x.source.String(),
			Status: uint32(x.status), Cause: refusal.Error(),
		})
	}
}

// RefusedProtection notes that the edge has refused a request for which it would need keys.
func (s *Server) RefusedProtection(user string, source netip.Addr) {
	s.note(user, model.HandsetStep_KEY_MANAGEMENT, source, errNoKeyManagement)
}

func (p *progress) stepsOf(user string) *steps {
	if known := p.byUser[user]; known != nil {
		p.recent.MoveToBack(known)
		return known.Value.(*steps)
	}
	if p.byUser == nil {
		p.byUser = map[string]*list.Element{}
	}
	if len(p.byUser) == maxFollowed {
		delete(p.byUser, p.recent.Remove(p.recent.Front()).(*steps).user)
	}
	added := &steps{user: strings.Clone(user)}
	p.byUser[added.user] = p.recent.PushBack(added)
	return added
}

// Steps returns what this node has seen of a user's handsets.
func (s *Server) Steps(user string) (seen []*model.HandsetStep) {
	s.progress.mu.Lock()
	defer s.progress.mu.Unlock()
	known := s.progress.byUser[user]
	if known == nil {
		return nil
	}
	for kind, a := range known.Value.(*steps).attempts {
		if a.at != 0 {
			seen = append(seen, &model.HandsetStep{Kind: model.HandsetStep_Kind(kind), At: a.at, Source: a.source.String(), Refusal: a.refusal})
		}
	}
	return seen
}
