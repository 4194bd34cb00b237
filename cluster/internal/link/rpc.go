package link

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

// maxCalls bounds the calls in progress on one connection, in each direction.
const maxCalls = 4096

var errTooManyCalls = fmt.Errorf("more than %d calls are in progress on one link", maxCalls)

type outgoingCall struct {
	reply  parts
	failed bool
	done   chan struct{}
}

type incomingCall struct {
	request parts
	cancel  context.CancelFunc // Set once the request is whole.
}

func (s *session) call(ctx context.Context, route Route, request []byte) ([]byte, error) {
	if err := errors.Join(ctx.Err(), checkSize(len(request))); err != nil {
		return nil, err
	}
	c := &outgoingCall{done: make(chan struct{})}
	id, err := s.beginCall(c, route, request)
	if err != nil {
		return nil, err
	}
	select {
	case <-c.done:
		if c.failed {
			return nil, errors.New(string(c.reply.join()))
		}
		return c.reply.join(), nil
	case <-s.ctx.Done():
		err = ErrDown
	case <-ctx.Done():
		err = ctx.Err()
	}
	s.abandonCall(id)
	return nil, err
}

func (s *session) beginCall(c *outgoingCall, route Route, request []byte) (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.isOpen() {
		return 0, ErrDown
	}
	if len(s.outgoing) >= maxCalls {
		return 0, errTooManyCalls
	}
	s.lastCall++
	s.outgoing[s.lastCall] = c
	s.enqueue(frame{kindRequest, route, s.lastCall, request})
	return s.lastCall, nil
}

// abandonCall also gives the request's memory back to the caller.
func (s *session) abandonCall(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.outgoing, id)
	s.withdraw(kindRequest, id)
	s.enqueue(frame{kind: kindCancel, call: id})
}

func (s *session) withdraw(k kind, id uint64) {
	s.large = slices.DeleteFunc(s.large, func(f frame) bool { return f.kind == k && f.call == id })
}

func (s *session) receiveReply(f frame) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.outgoing[f.call]
	if c == nil {
		return nil
	}
	if err := c.reply.add(f.body); err != nil || f.kind == kindReplyPart {
		return err
	}
	delete(s.outgoing, f.call)
	c.failed = f.kind == kindFailure
	close(c.done)
	return nil
}

func (s *session) receiveRequest(f frame) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.incoming[f.call]
	switch {
	case c == nil && len(s.incoming) >= maxCalls:
		return errTooManyCalls
	case c == nil:
		c = &incomingCall{}
		s.incoming[f.call] = c
	case c.cancel != nil:
		return fmt.Errorf("call %d was made twice", f.call)
	}
	if err := c.request.add(f.body); err != nil || f.kind == kindRequestPart {
		return err
	}
	var ctx context.Context
	ctx, c.cancel = context.WithCancel(s.ctx)
	s.mesh.running.Go(func() {
		defer c.cancel()
		reply, err := s.serve(ctx, f.route, c.request.join())
		s.answer(f.call, reply, err)
	})
	return nil
}

func (s *session) serve(ctx context.Context, route Route, request []byte) ([]byte, error) {
	if route.Service == serviceCanForward {
		return s.mesh.answerCanForward(request)
	}
	return s.mesh.handler.Serve(ctx, s.peer.name, route, request)
}

func (s *session) answer(id uint64, reply []byte, err error) {
	f := frame{kind: kindReply, call: id, body: reply}
	if err == nil {
		err = checkSize(len(reply))
	}
	if err != nil {
		text := err.Error()
		f.kind, f.body = kindFailure, []byte(text[:min(len(text), partSize)])
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.incoming[id] != nil {
		delete(s.incoming, id)
		s.enqueue(f)
	}
}

func (s *session) receiveCancel(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.incoming[id]; c != nil && c.cancel != nil {
		c.cancel()
	}
	delete(s.incoming, id)
	s.withdraw(kindReply, id)
}

func (s *session) discardRequests() {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.incoming)
}
