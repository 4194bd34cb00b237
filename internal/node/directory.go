package node

import "holdfast/cluster"

func (h clusterHandler) DirectoryChanged(changes []cluster.Change, reset bool) {
	wasWhole := h.directory.Err() == nil
	users, err := h.directory.Apply(changes, reset)
	if err != nil {
		h.cfg.Logger.Error("cannot read a record of the directory; stepping aside until it is replaced or deleted", "error", err)
	}
	isWhole := h.directory.Err() == nil
	for id, s := range h.shards {
		if isWhole != wasWhole {
			h.updateFitness(id)
		}
		s.UsersChanged(users)
	}
}
