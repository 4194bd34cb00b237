package cluster

// Version2 is the first version of a cluster after that of the first release, which is 1.
const Version2 = 2

// Version returns the cluster's version, which says what may be written: a record, field or
// message that a version introduced may be stored or sent only once Version has reached it.
// It never goes down, and is one atomic read.
func (n *Node) Version() int { return int(n.version.Load()) }
