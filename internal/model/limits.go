package model

// The bounds, in bytes, on what a SIP message can make a node pass on, store or send. They follow from the
// limits that the edge puts on each header and body, and the fuzz tests assert them.
const (
	// MaxReceivedMessage is the largest SIP message that a node reads.
	MaxReceivedMessage = 65535
	// MaxRefusalGrowth is how much longer than a request the edge's refusal of it can be.
	// A refusal needs no credentials, so this bounds what a request with a forged source can reflect.
	MaxRefusalGrowth = 3 << 10
	// MaxEchoedHeaders bounds the headers that a response repeats from its request, and that a dialog stores for it.
	MaxEchoedHeaders = 32 << 10
	// MaxForwardedMessage bounds an encoded Message. It can hold a body twice, or in a longer encoding.
	MaxForwardedMessage = 256 << 10
	// MaxSentMessage is the largest SIP message that a node sends. A message of the link between
	// nodes holds 1 MiB, which must also cover the IDs of all the requests that one commit settles.
	MaxSentMessage = 768 << 10
	// MaxSentDatagram is the most that UDP carries over IPv4.
	MaxSentDatagram = 65507
	// MaxDialogRecord bounds an encoded Dialog or Transaction. A dialog stores the requests of ours that await an answer.
	MaxDialogRecord = 1 << 20
	// MaxCallRecord bounds every other record of a shard that holds parts of a message. None holds more than two messages' worth.
	MaxCallRecord = 2 * MaxForwardedMessage
)
