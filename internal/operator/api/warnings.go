package api

import "net/http"

// WarningList is the answer of /v1/warnings.
type WarningList struct {
	Warnings []Warning `json:"warnings"`
	// MissingNodes did not answer, and may have warnings too.
	MissingNodes []string `json:"missing_nodes"`
}

// Warning is a fault of one node that harms no call.
type Warning struct {
	Node string `json:"node"`
	// Kind is recording, recorder or webhook. The last two have a Name.
	Kind  string `json:"kind"`
	Name  string `json:"name,omitempty"`
	Cause string `json:"cause"`
}

func (s server) warnings(w http.ResponseWriter, r *http.Request) {
	all := WarningList{[]Warning{}, []string{}}
	byNode := s.Warnings(r.Context())
	for _, n := range s.Cluster().Nodes {
		warnings, hasAnswered := byNode[n.Name]
		if !hasAnswered {
			all.MissingNodes = append(all.MissingNodes, n.Name)
		}
		for _, each := range warnings {
			all.Warnings = append(all.Warnings, Warning{n.Name, each.Kind, each.Name, each.Cause})
		}
	}
	reply(w, http.StatusOK, all)
}
