package node

import (
	"cmp"
	"fmt"
	"net"
	"slices"

	"holdfast/internal/node/floating"
	"holdfast/internal/voice/kernel"
	"holdfast/media"
)

// KernelRelay asks for voice to be relayed in the kernel.
type KernelRelay struct {
	Interface string // "" is that of the floating addresses, or else that of the node's own.
	Required  bool
}

// configureKernelRelay also removes the program that a crash has left, whether or not this run has one.
func (n *Node) configureKernelRelay(relay *media.Config) error {
	logger, wanted := n.cfg.Logger, n.cfg.KernelRelay
	if found, err := kernel.RemoveLeftover(n.cfg.Media); found && err != nil {
		logger.Warn("cannot remove the kernel relay of an earlier run, which relays nothing any more", "cause", err)
	} else if found {
		logger.Info("removed the kernel relay of an earlier run")
	}
	if wanted == nil {
		return nil
	}
	on, err := n.voiceInterface()
	switch {
	case err == nil:
		relay.KernelInterface, relay.KernelRequired = on.Name, wanted.Required
	case wanted.Required:
		return fmt.Errorf("cannot relay voice in the kernel: %w", err)
	default:
		logger.Warn("voice is relayed in user space, and not in the kernel", "cause", err)
	}
	return nil
}

func (n *Node) voiceInterface() (*net.Interface, error) {
	name, address := cmp.Or(n.cfg.KernelRelay.Interface, n.cfg.Floating.Interface), n.cfg.Media.Addr()
	if name == "" && address.IsLoopback() { // The loopback interface takes all of 127.0.0.0/8, but lists only one address.
		all, _ := net.Interfaces()
		if i := slices.IndexFunc(all, func(on net.Interface) bool { return on.Flags&net.FlagLoopback != 0 }); i >= 0 {
			return &all[i], nil
		}
	}
	return floating.InterfaceOf(name, address)
}
