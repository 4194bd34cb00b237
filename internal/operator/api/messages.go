package api

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/google/uuid"

	"holdfast/internal/codec/sds"
	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

// maxMessageBody allows for the thousand users of a regroup.
const maxMessageBody = 256 << 10

// Messenger acts on users' radios.
type Messenger interface {
	// Submit gives a MESSAGE to the shard of a group's or user's ID.
	Submit(ctx context.Context, key string, s *model.Submission) (*model.Submitted, error)
	RevokeFloor(ctx context.Context, order *model.Order) (*model.Submitted, error)
}

// MessageRequest asks that a text or a status be sent in a user's name.
type MessageRequest struct {
	From   string `json:"from"`
	To     string `json:"to"`
	Text   string `json:"text,omitempty"`
	Status *int   `json:"status,omitempty"`
	// ID is a UUID. A request that is repeated with the same one, within a minute, sends nothing more.
	ID              string `json:"id,omitempty"`
	DeliveryReceipt bool   `json:"delivery_receipt,omitempty"`
	ReadReceipt     bool   `json:"read_receipt,omitempty"`
}

// SentMessage is the answer to a MessageRequest.
type SentMessage struct {
	ID         string `json:"id"`
	Recipients uint32 `json:"recipients"`
}

func (s server) sendMessage(w http.ResponseWriter, r *http.Request) {
	var q MessageRequest
	if !readJSON(w, r, &q, "from, to, and text or status") {
		return
	}
	signalling, payload, err := q.parts()
	if err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	d := s.directoryOrCopy(r)
	req, to, ok := s.messageBetween(w, d, q.From, q.To)
	if !ok {
		return
	}
	key := req.User
	if agency.ViewOf(d.Directory, req.User, model.AidCall).Group(to) != nil || model.IsAdHocGroup(to) {
		to = cmp.Or(d.RegroupOf(to).GetId(), to)
		key, req.Group = to, to
	}
	req.ShortData, req.Body = true, sds.Body(to, req.Group != "", signalling, payload)
	if answer, ok := s.submit(w, r, key, req); ok {
		reply(w, http.StatusOK, SentMessage{signalling.Message.String(), answer.Recipients})
	}
}

func (q MessageRequest) parts() (signalling sds.Signalling, payload sds.Payload, err error) {
	id := uuid.New()
	if q.ID != "" {
		id, err = uuid.Parse(q.ID)
	}
	switch {
	case err != nil:
		return signalling, nil, fmt.Errorf("id: %w", err)
	case (q.Text == "") == (q.Status == nil):
		return signalling, nil, errors.New("a message has either text or status")
	case len(q.Text) > sds.MaxData:
		return signalling, nil, fmt.Errorf("text: it has %d bytes, and may have %d", len(q.Text), sds.MaxData)
	case q.Status == nil:
		payload = sds.TextPayload(q.Text)
	case *q.Status < 0 || *q.Status > sds.MaxStatus:
		return signalling, nil, fmt.Errorf("status: it is a number from 0 to %d", sds.MaxStatus)
	default:
		payload = sds.StatusPayload(uint16(*q.Status))
	}
	header := sds.Header{Time: time.Now().Unix(), Conversation: sds.UUID(uuid.New()), Message: sds.UUID(id)}
	return sds.Signalling{Header: header, WantsDelivery: q.DeliveryReceipt, WantsRead: q.ReadReceipt}, payload, nil
}

// readJSON answers 400 if the body is not what keys describes.
func readJSON(w http.ResponseWriter, r *http.Request, into any, keys string) (ok bool) {
	body := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxMessageBody))
	body.DisallowUnknownFields()
	err := body.Decode(into)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok { // Its own text names Go's types.
		err = fmt.Errorf("%s cannot be that %s", cmp.Or(wrong.Field, "it"), wrong.Value)
	}
	if err != nil {
		fail(w, http.StatusBadRequest, fmt.Sprintf("the body must be JSON with %s: %v", keys, err))
	}
	return err == nil
}

// directoryOrCopy settles for the node's own copy if the directory has no quorum, since an isolated shard still takes messages.
func (s server) directoryOrCopy(r *http.Request) scopedDirectory {
	ctx, cancel := context.WithTimeout(r.Context(), tokenSyncTimeout)
	defer cancel()
	d, _ := s.Directory(ctx)
	return scoped(ctx, d)
}

// messageBetween starts a MESSAGE from a user, and returns it with the ID of its addressee. Otherwise it answers why not.
func (s server) messageBetween(w http.ResponseWriter, d scopedDirectory, from, to string) (_ *model.Message, toID string, ok bool) {
	fromID, fromErr := s.identity(from)
	toID, toErr := s.identity(to)
	switch {
	case from == "" || to == "":
		fail(w, http.StatusBadRequest, "from and to are both needed")
	case fromErr != nil:
		fail(w, http.StatusBadRequest, "from: "+fromErr.Error())
	case toErr != nil:
		fail(w, http.StatusBadRequest, "to: "+toErr.Error())
	case d.User(fromID) == nil:
		fail(w, http.StatusNotFound, "from: there is no user "+fromID)
	default:
		return &model.Message{Method: "MESSAGE", User: fromID}, toID, true
	}
	return nil, "", false
}

// submit answers only if the message is not accepted.
func (s server) submit(w http.ResponseWriter, r *http.Request, key string, req *model.Message) (_ *model.Submitted, accepted bool) {
	if !s.needsVersion2(w) {
		return nil, false
	}
	answer, err := s.Submit(r.Context(), key, &model.Submission{Request: req, Operator: bearerOf(r).Name, Name: uuid.NewString()})
	return answer, !failUnlessAccepted(w, answer, err)
}

// needsVersion2 answers 409 and returns false while a node of the first release could lead a shard.
func (s server) needsVersion2(w http.ResponseWriter) (ok bool) {
	version := s.Cluster().Version
	if version < 2 {
		fail(w, http.StatusConflict, fmt.Sprintf("this needs cluster version 2, and the cluster is at version %d", version))
	}
	return version >= 2
}

// failUnlessAccepted gives a shard's refusal the status of HTTP that is nearest to its own, which is SIP's.
func failUnlessAccepted(w http.ResponseWriter, answer *model.Submitted, err error) (failed bool) {
	switch status := int(answer.GetStatus()); {
	case err != nil:
		unavailable(w, err)
	case status == http.StatusOK, status == http.StatusAccepted:
		return false
	case status == http.StatusServiceUnavailable:
		unavailable(w, errors.New(answer.Cause))
	case status == http.StatusBadRequest, status == http.StatusForbidden, status == http.StatusNotFound:
		fail(w, status, answer.Cause)
	default:
		fail(w, http.StatusConflict, answer.GetCause())
	}
	return true
}
