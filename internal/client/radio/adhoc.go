package radio

import (
	"context"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/model"
)

// Ad hoc calls and alerts (TS 24.379 17, 12.1A).

// Criteria chooses the participants of an ad hoc call, or in [Call.Modify] chooses them anew. An example is "within:5000".
func Criteria(text string) Option { return func(in *requestOptions) { in.info.Criteria = text } }

// Listing names the participants of an ad hoc call: users, or functional aliases.
func Listing(ids ...string) Option {
	return func(in *requestOptions) { in.listed = append(in.listed, ids...) }
}

// Adding brings users into an ad hoc call, by [Call.Modify].
func Adding(users ...string) Option { return listingWith(sip.INVITE, users) }

// Removing takes users out of an ad hoc call, by [Call.Modify].
func Removing(users ...string) Option { return listingWith(sip.BYE, users) }

func listingWith(method sip.RequestMethod, users []string) Option {
	return func(in *requestOptions) {
		for _, user := range users {
			in.listed = append(in.listed, user+";method="+string(method))
		}
	}
}

// Saying adds free text to an ad hoc call or alert.
func Saying(text string) Option {
	return func(in *requestOptions) { in.info.AdditionalInformation = text }
}

// CallAdHoc makes an ad hoc call, to those whom [Criteria] or [Listing] chooses. [Call.GroupID] then has the ID that the server made.
func (r *Radio) CallAdHoc(ctx context.Context, options ...Option) (*Call, error) {
	return r.connect(ctx, model.AdHoc, "", options)
}

// CallAlerted starts or joins the call of those whom an ad hoc alert has reached.
func (r *Radio) CallAlerted(ctx context.Context, group string, options ...Option) (*Call, error) {
	callsAlerted := WithInfo(func(i *model.Info) { i.CallsAlerted = model.True })
	return r.connect(ctx, model.AdHoc, group, append([]Option{callsAlerted}, options...))
}

// AlertAdHoc alerts all who match the criteria, and returns the ID of their group. [Radio.SendMessage] to that cancels it.
func (r *Radio) AlertAdHoc(ctx context.Context, criteria string, options ...Option) (group string, _ error) {
	info := r.info("", "")
	info.AdHoc, info.Alert, info.Criteria = true, model.True, criteria
	in := applyOptions(info, options)
	res, err := r.newDialog(r.service).do(ctx, request{
		method: sip.MESSAGE, headers: r.serviceHeaders(), body: in.body(&model.Body{Info: in.info}), distress: true,
	})
	return res.Info().CallingGroup, err
}

// GroupID returns the ID of the call's group, or "" for a private call. The server may have chosen another than was dialled.
func (c *Call) GroupID() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.group
}
