package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"holdfast/internal/operator/audit"
	"holdfast/internal/operator/feed"
)

const (
	// stallTimeout is how long a subscriber may take nothing before its stream is closed.
	stallTimeout = 30 * time.Second
	// keepAliveInterval paces the comments that keep proxies from closing a quiet stream, and the checks of its token.
	keepAliveInterval = 4 * time.Second
)

// Publisher has the event feed.
type Publisher interface {
	// Subscribe takes one of the node's places for subscribers.
	Subscribe() (_ *feed.Feed, leave func(), _ error)
}

// Gap is the data of the server-sent event "gap".
type Gap struct {
	Missed uint64 `json:"missed"`
}

var errCaughtUp = errors.New("the subscriber asked only for what there is")

// events streams until the client goes, stalls, or has a token that is no longer good.
func (s server) events(w http.ResponseWriter, r *http.Request) {
	filter, err := s.auditFilter(r.URL.Query())
	if err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	filter.Scope = scopeOf(r.Context())
	source, leave, err := s.Subscribe()
	if err != nil {
		unavailable(w, err)
		return
	}
	defer leave()
	stream := &eventStream{server: s, w: w, r: r, control: http.NewResponseController(w), checkedAt: time.Now()}
	stream.ends = r.URL.Query().Get("follow") == "false"
	cursor, err := stream.firstCursor(source, filter.From)
	if err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	_ = stream.control.SetReadDeadline(time.Time{}) // A stream outlasts the server's usual deadline.
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("X-Accel-Buffering", "no") // Or nginx would hold the events back.
	// An id with no data is no event, but the client resumes from it. So one that is cut off before its first event misses nothing.
	if stream.write("id: %s\n\n", cursor) != nil || stream.control.Flush() != nil {
		return
	}
	if err := source.Follow(connectionOf(r), cursor, filter, stream); !errors.Is(err, errCaughtUp) {
		cause, _ := json.Marshal(map[string]string{"error": err.Error()}) // Text always marshals.
		_ = stream.write("event: error\ndata: %s\n\n", cause)             // The client may have gone.
	}
}

// eventStream is a feed.Receiver that writes server-sent events (HTML 9.2).
type eventStream struct {
	server
	w         io.Writer
	r         *http.Request
	control   *http.ResponseController
	ends      bool
	checkedAt time.Time
}

// firstCursor prefers the header, because a client that connects again repeats its first URL.
func (s *eventStream) firstCursor(source *feed.Feed, from time.Time) (feed.Cursor, error) {
	ctx, cancel := context.WithTimeout(connectionOf(s.r), catchUpTimeout)
	defer cancel()
	key, text := "Last-Event-ID", s.r.Header.Get("Last-Event-ID")
	if text == "" {
		key, text = "after", s.r.URL.Query().Get("after")
	}
	switch {
	case text == "" && from.IsZero():
		return source.End(ctx), nil
	case text == "":
		return source.Since(ctx, from), nil
	case s.ends:
		source.End(ctx) // So that the node has all that there is.
	}
	cursor, err := source.Parse(ctx, text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", key, err)
	}
	return cursor, nil
}

func (s *eventStream) Event(e audit.Entry, after feed.Cursor) error {
	data, _ := json.Marshal(e) // An Entry has nothing that JSON cannot hold, and JSON has no line ends.
	if err := s.write("id: %s\ndata: %s\n\n", after, data); err != nil {
		return err
	}
	return s.keepAlive()
}

func (s *eventStream) Gap(missed uint64, after feed.Cursor) error {
	data, _ := json.Marshal(Gap{missed}) // A number always marshals.
	return s.write("event: gap\nid: %s\ndata: %s\n\n", after, data)
}

func (s *eventStream) CaughtUp(feed.Cursor) error {
	if s.ends {
		return errCaughtUp
	}
	if err := s.keepAlive(); err != nil {
		return err
	}
	return s.control.Flush()
}

func (s *eventStream) keepAlive() error {
	if time.Since(s.checkedAt) < keepAliveInterval {
		return nil
	}
	s.checkedAt = time.Now()
	if err := s.checkStream(s.r); err != nil {
		return err
	}
	return s.write(":\n")
}

func (s *eventStream) write(format string, args ...any) error {
	_ = s.control.SetWriteDeadline(time.Now().Add(stallTimeout)) // If this fails, so does the write.
	_, err := fmt.Fprintf(s.w, format, args...)
	return err
}
