// Package wire is the syntax of SIP (RFC 3261 7, 20, 25). It turns bytes into a model.Message, and writes requests and responses.
// It keeps no state, and knows nothing of users, dialogs or sockets.
//
//   - framer.go cuts a stream into messages, and parse.go reads the start line and the headers that identify one.
//   - read.go and refer.go read the other headers and the body. To make a new header known to the procedures, start there.
//   - limits.go has the limits on one message.
//   - render.go writes messages, route.go those for a strict router, and status.go the responses that refuse a request.
package wire
