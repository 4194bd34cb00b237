package shard

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/directory"
	"holdfast/internal/directory/alias"
	"holdfast/internal/model"
)

// loneNode commits at once, and never loses a flow.
type loneNode struct {
	Nodes
	directory *directory.Directory
}

func (n *loneNode) Edge(*model.Flow) (address string, alive bool) { return "", true }

func (*loneNode) Version() int { return cluster.Version2 }

func (n *loneNode) UpdateDirectory(_ context.Context, _, changes []cluster.Change) error {
	_, err := n.directory.Apply(changes, false)
	return err
}

// BenchmarkResolve calls an alias from all over a map of round areas, a hundred to a row,
// that overlap their neighbours. Each area has two holders, who have reported their positions.
func BenchmarkResolve(b *testing.B) {
	for _, areas := range []int{1000, 10_000} {
		b.Run(fmt.Sprint(areas, " areas"), func(b *testing.B) {
			w, random := signalledMap(b, areas), rand.New(rand.NewPCG(1, 1))
			for b.Loop() {
				at := centreOfArea(random.IntN(areas))
				at.Latitude += (random.Float64() - 0.5) * areaSpacing
				at.Longitude += (random.Float64() - 0.5) * areaSpacing
				if r := w.Alias("signaller").Resolve(w, alias.Call{Caller: "driver", At: at}); len(r.Suitable) != 2 {
					b.Fatal("no holders at", at)
				}
			}
		})
	}
}

const areaSpacing = 0.1 // Degrees.

func centreOfArea(i int) *model.Position {
	return &model.Position{Latitude: 45 + float64(i/100)*areaSpacing, Longitude: 5 + float64(i%100)*areaSpacing}
}

func roundArea(centre *model.Position) *model.Shape {
	const points, radius = 200, 0.75 * areaSpacing
	ring := &model.Ring{}
	for i := range points {
		sin, cos := math.Sincos(2 * math.Pi * float64(i%(points-1)) / (points - 1))
		ring.Coordinates = append(ring.Coordinates, centre.Longitude+radius*cos, centre.Latitude+radius*sin)
	}
	return &model.Shape{Polygons: []*model.Polygon{{Rings: []*model.Ring{ring}}}}
}

func signalledMap(b *testing.B, areas int) *env {
	node := &loneNode{}
	node.directory = directory.New(node)
	signaller, locations := &model.Alias{Id: "signaller"}, map[string]*model.Location{}
	p := &model.Provisioning{
		System:  &model.System{LocationFreshness: model.Second},
		Roles:   []*model.Role{{Name: "staff", Rights: uint64(model.AllRights)}},
		Users:   []*model.User{{Id: "driver", Role: "staff"}},
		Aliases: []*model.Alias{signaller},
	}
	for i := range areas {
		users := []string{fmt.Sprintf("sip:%05d-a@example.org", i), fmt.Sprintf("sip:%05d-b@example.org", i)}
		signaller.Users = append(signaller.Users, users...)
		signaller.Areas = append(signaller.Areas, &model.Area{Users: users, Shape: roundArea(centreOfArea(i))})
		for _, user := range users {
			p.Users = append(p.Users, &model.User{Id: user, Role: "staff"})
			locations[user] = &model.Location{Position: centreOfArea(i), At: 1}
		}
	}
	d, ctx := node.directory, b.Context()
	_, err := d.Provision(ctx, p)
	require.NoError(b, err)
	require.NoError(b, d.PutLocations(ctx, locations))
	for _, user := range signaller.Users {
		require.NoError(b, d.EditRegistration(ctx, user, func(r *model.Registration) {
			r.Bindings = []*model.Binding{{Flow: &model.Flow{}, ExpiresAt: math.MaxInt64}}
		}))
		require.NoError(b, d.Activate(ctx, user, 1, func(*model.Publication) *model.Presence {
			return &model.Presence{Listed: []string{signaller.Id}}
		}))
	}
	return &env{Directory: d, Nodes: node, wall: func() int64 { return 1 }}
}
