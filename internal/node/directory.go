package node

import "holdfast/cluster"

func (h handler) DirectoryChanged(changes []cluster.Change, reset bool) {
	users, err := h.directory.Apply(changes, reset)
	if err != nil {
		h.cfg.Logger.Error("cannot read the directory", "error", err)
	}
	for _, s := range h.shards {
		s.UsersChanged(users)
	}
}
