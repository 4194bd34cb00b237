// Package udp is the UDP sockets of SIP and of media on Linux. They stay out of the Go runtime's poller, which would wake a
// thread for each datagram that comes or goes. Nothing here allocates for a datagram.
//
// socket_linux.go binds a socket, and poller_linux.go waits for datagrams on gnet's poller.
// solo_poller_linux.go is that poller for a single socket, and batch_linux.go moves them with recvmmsg and sendmmsg.
package udp
