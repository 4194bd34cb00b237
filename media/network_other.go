//go:build !linux

package media

func newNativeNetwork(l *loop) (network, error) { return newPlainNetwork(l), nil }
