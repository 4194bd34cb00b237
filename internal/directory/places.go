package directory

import (
	"encoding/binary"
	"iter"
	"maps"
	"math"
	"slices"
	"strings"

	"holdfast/internal/directory/alias"
	"holdfast/internal/directory/area"
	"holdfast/internal/model"
)

// Finding users by where they are. The earth is divided into cells, and an index lists the users in each. Its keys
// are the row, the column and the user, so the cells of one row of a bound are one run of keys.

const (
	// cellsPerDegree makes a cell about 1 km high. Most reports leave a user in its cell, and then cost the index nothing.
	cellsPerDegree = 100
	columns        = 360 * cellsPerDegree
	cellKeyLength  = 4
)

// movedMark begins an entry among the changed users that says only that the user has reported a location.
const movedMark = separator

// MovedUser tells such an entry from the others, and returns its user.
func MovedUser(changed string) (user string, onlyMoved bool) {
	return strings.CutPrefix(changed, movedMark)
}

func rowOf(latitude float64) int { return int((min(max(latitude, -90), 90) + 90) * cellsPerDegree) }

// columnOf is outside the range of columns for a longitude past the antimeridian.
func columnOf(longitude float64) int { return int(math.Floor((longitude + 180) * cellsPerDegree)) }

func cellKey(row, column int) string {
	return string(binary.BigEndian.AppendUint32(nil, uint32(row)<<16|uint32(column)))
}

// cellOf returns "" for a location with no position.
func cellOf(l *model.Location) string {
	p := l.GetPosition()
	if p == nil {
		return ""
	}
	return cellKey(rowOf(p.Latitude), columnOf(p.Longitude)%columns)
}

func (t *tables) putLocation(user string, value []byte) error {
	old := cellOf(t.locations.getOnce(user))
	l, err := t.locations.put(user, value)
	now := cellOf(l)
	if old != now && old != "" {
		t.cells.Set(old+user, "")
	}
	if old != now && now != "" {
		t.cells.Set(now+user, "1")
	}
	return err
}

// UsersWithin yields the users whose last report lies in a bound, and some who are near it. The IDs are parts of large strings.
func (d *Directory) UsersWithin(b area.Bound) iter.Seq[string] {
	cells := d.read().cells.Map()
	first := (columnOf(b.West) + columns) % columns
	end := first + min(columnOf(b.East)-columnOf(b.West)+1, columns)
	runs := [][2]int{{first, min(end, columns)}}
	if end > columns {
		runs = append(runs, [2]int{0, end - columns})
	}
	return func(yield func(string) bool) {
		for row := rowOf(b.South); row <= rowOf(b.North); row++ {
			for _, run := range runs {
				beyond := cellKey(row, run[1])
				for key := range cells.From(cellKey(row, run[0])) {
					if key >= beyond {
						break
					}
					if !yield(key[cellKeyLength:]) {
						return
					}
				}
			}
		}
	}
}

// AliasesWithArea returns the aliases that have an area of this name.
func (d *Directory) AliasesWithArea(name string) (aliases []*alias.Alias) {
	t := d.read()
	for _, id := range t.areas.get(name) {
		aliases = append(aliases, t.aliases.records[id])
	}
	return aliases
}

// Aliases returns all functional aliases, in no order.
func (d *Directory) Aliases() []*alias.Alias {
	return slices.Collect(maps.Values(d.read().aliases.records))
}
