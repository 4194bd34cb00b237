# Each key is a flag of `holdfast serve --help`.
# As it stands, this is one node on 127.0.0.1, with a sample system whose accounts are in the journal.
data: /var/lib/holdfast

# A node of a cluster. Set these before its first start, or else empty the data directory.
#name: n1
#address: 10.0.0.11
#zone: north
#peers: {n1: 10.0.0.11, n2: 10.0.0.12, n3: 10.0.0.13}
#secret-file: /etc/holdfast/secret
#provision: /etc/holdfast/system.yaml

# A later node has this in place of peers.
#join: [10.0.0.11, 10.0.0.12]

# A second SIP address, which a survivor takes while this node is down. Each node has its own.
# It needs share/holdfast/floating-addresses.conf in /etc/systemd/system/holdfast.service.d/.
#floating-sip-address: 10.0.0.21

# Voice is relayed in the kernel once share/holdfast/kernel-relay.conf is in /etc/systemd/system/holdfast.service.d/.
# The host's firewall then no longer sees it. Until then, the node logs one warning.
kernel-relay: auto

# The console's voice uses the UDP port with the number of the HTTP port. Open it to dispatchers' browsers in the host's firewall.
#webrtc-port: 8080

#log-format: json
