package shard

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/codec/body"
	"holdfast/internal/directory"
	"holdfast/internal/directory/document"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

var readsAll = &model.DocumentAccess{Configuration: true, Groups: true}

func (r *simRadio) watchedPaths() []string {
	return []string{document.PathOf(document.UserProfile, r.user), document.PathOf(document.Group, "")}
}

func (r *simRadio) watchDocuments() {
	r.etags = map[string]string{}
	r.request(r.newDialog("", ""), &model.Message{
		Method: "SUBSCRIBE", Event: "xcap-diff", Expires: new(uint32(3600)), DocumentAccess: readsAll,
		Body: &model.Body{Recipients: &model.ResourceList{Uris: r.watchedPaths()}},
	}, r.note)
}

func (r *simRadio) learnDocuments(content *model.Body) {
	_, changes, err := body.ReadXCAPDiff(content)
	require.NoError(r.sim.t, err)
	if len(changes) > 0 {
		r.documentNotices++
	}
	for _, c := range changes {
		r.etags[c.Path] = c.Etag
		if c.Etag == "" {
			delete(r.etags, c.Path)
		}
	}
}

// presentETags returns those of the documents that the radio could fetch now.
func (r *simRadio) presentETags() map[string]string {
	library, etags := r.sim.directory.Documents(), map[string]string{}
	for _, entry := range r.watchedPaths() {
		for _, path := range library.List(r.user, document.ParsePath(entry)) {
			doc, err := library.Read(r.user, readsAll, document.ParsePath(path))
			require.NoError(r.sim.t, err)
			etags[path] = doc.ETag
		}
	}
	return etags
}

func (s *sim) applyGroups(groups ...string) {
	edit := provision.File("", []byte("groups: ["+strings.Join(groups, ", ")+"]"), nil, false)
	_, _, err := s.directory.Update(context.Background(), directory.Update{Edit: edit, Progress: func(string) {}})
	require.NoError(s.t, err)
}

func groupOf(member, name, title string) string {
	return fmt.Sprintf("{id: %q, name: %s, members: [%q]}", id(name), title, id(member))
}

func TestHandsetsLearnOfEachChangeWheneverANodeDies(t *testing.T) {
	play := func(victim, atStep int) (steps int) {
		s := newSim(t, 1)
		ann, bob, dee := s.radios["ann"], s.radios["bob"], s.radios["dee"]
		dee.watchDocuments()
		s.run(model.Second)
		s.onStep = func() {
			steps++
			if steps == atStep {
				s.kill(s.nodes[victim])
			}
		}
		ann.watchDocuments()
		bob.watchDocuments()
		for _, member := range []string{"ann", "bob", "ann", "bob"} { // The group comes and goes while NOTIFYs are on their way.
			s.run(7)
			s.applyGroups(groupOf(member, "night", "Night"))
		}
		s.run(8 * model.Second)
		s.onStep = func() {}
		s.run(40 * model.Second)
		for _, r := range []*simRadio{ann, bob, dee} {
			require.Equal(t, r.presentETags(), r.etags, "%s: n%d died at step %d\n%v", r.user, victim, atStep, s)
		}
		require.Equal(t, 1, dee.documentNotices, "no change has concerned Dee")
		return steps
	}
	steps := play(0, 0)
	require.NotZero(t, steps)
	for step := 1; step <= steps; step++ {
		for victim := range 3 {
			play(victim, step)
		}
	}
}

func TestManyDocumentsAreToldInPartsAndManyChangesAtAPace(t *testing.T) {
	s := newSim(t, 1)
	var groups []string
	for i := range 500 {
		groups = append(groups, groupOf("ann", fmt.Sprint("g", i), "First"))
	}
	s.applyGroups(groups...)
	ann := s.radios["ann"]
	ann.watchDocuments()
	s.run(model.Second)
	require.Equal(t, ann.presentETags(), ann.etags)
	require.Greater(t, ann.documentNotices, 1)

	ann.documentNotices = 0
	for i := range 20 {
		s.applyGroups(groupOf("ann", "g0", fmt.Sprint("Change", i)))
		s.run(200)
	}
	require.Equal(t, 4, ann.documentNotices)
	s.run(2 * model.Second)
	require.Equal(t, 5, ann.documentNotices)
	require.Equal(t, ann.presentETags(), ann.etags)
}
