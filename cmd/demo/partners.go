package main

import (
	"context"
	"errors"
	"fmt"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

var (
	driver    = testbed.ID("driver")
	signaller = testbed.PartnerID("signaller")
	// boxes has where each of the partner's users stands for its alias.
	boxes = map[string]*model.Position{"north-box": {Latitude: 51, Longitude: 8}, "south-box": {Latitude: 49, Longitude: 8}}
)

// runPartners has a driver of one system call the signaller of another, from two places.
func (d *demo) runPartners(ctx context.Context, binary string) error {
	alias := testbed.Alias{ID: signaller}
	theirs := testbed.System{Users: testbed.PartnerUsers("north-box", "south-box")}
	for name, at := range boxes {
		alias.Areas = append(alias.Areas, testbed.Area{Name: name, Users: []string{testbed.PartnerID(name)}, Geometry: testbed.Square(at, 0.5)})
	}
	alias.Users = theirs.UserIDs()
	theirs.Aliases = []testbed.Alias{alias}
	config := func(system testbed.System) testbed.Config {
		return testbed.Config{Binary: binary, System: system, Nodes: 3, Layout: testbed.OneAddress}
	}
	home, partner, err := testbed.StartPartners(ctx, config(testbed.System{Users: testbed.Users("driver")}), config(theirs))
	if err != nil {
		return err
	}
	d.cluster = home
	defer partner.Close()
	d.logf("%s and %s are up: three nodes each, with their own secret and certificate authority.", testbed.Domain, testbed.PartnerDomain)

	caller, err := d.addRadio(ctx, home.Radio(driver, home.Nodes[0]))
	if err != nil {
		return err
	}
	holders := map[string]*member{}
	for _, id := range alias.Users {
		holders[id], err = d.addRadio(ctx, partner.Radio(id, partner.Nodes[0]))
		if err != nil {
			return err
		}
		if err := holders[id].radio.Activate(ctx, signaller); err != nil {
			return err
		}
		d.logf("%s takes on the alias %s.", id, signaller)
	}
	for _, box := range []string{"north-box", "south-box"} {
		if err := d.callSignaller(ctx, caller, holders[testbed.PartnerID(box)], boxes[box]); err != nil {
			return fmt.Errorf("calling near %s: %w", box, err)
		}
	}
	return nil
}

func (d *demo) callSignaller(ctx context.Context, caller, holder *member, at *model.Position) error {
	d.logf("%s, at %.0f N %.0f E, calls %s.", driver, at.Latitude, at.Longitude, signaller)
	call, err := caller.radio.CallAlias(ctx, signaller, radio.At(at), radio.AutomaticCommencement())
	if err != nil {
		return err
	}
	holder.call, err = holder.radio.Calls.Next(ctx)
	if err != nil {
		return err
	}
	d.logf("The partner chooses %s, who answers.", holder.radio.User())
	if _, err := call.RequestFloor(ctx); err != nil {
		return err
	}
	caller.call, d.frames = call, tuneFrames()[:50]
	if err := d.talk(ctx); err != nil {
		return err
	}
	heard := len(holder.heard.packets())
	if heard == 0 {
		return errors.New("no voice crossed")
	}
	d.logf("%s hears %d of %d packets.", holder.radio.User(), heard, len(d.frames))
	return call.Hangup(ctx)
}
