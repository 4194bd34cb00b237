// Package sockaddr spells addresses as Linux does, for system calls that must not allocate.
package sockaddr
