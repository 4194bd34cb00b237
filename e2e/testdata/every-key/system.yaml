# Every provisioning key of the releases so far, each with a value that is not its default. Lines are added, and never changed.
x-anchors:
  everyone: &everyone [sip:ann@example.org, sip:bob@example.org]
domain: example.org
trusted_cores: [127.255.255.0/30]
settings:
  service_identity: sip:service@example.org
  pre_established_identity: sip:sessions@example.org
  ring_timeout: 45s
  first_floor: callee
  private_max_talk_time: 2m
  emergency_behaviour: published
  resource_priority: {normal: mcpttq.1, imminent_peril: mcpttq.12, emergency: mcpttq.13}
  codecs: [PCMU, PCMA, G.722, Opus, AMR, EVS, AMR-WB]
  location_interval: never
  location_freshness: 10m
roles:
  chief: {allow: all, floor_priority: 220}
  crew:
    allow: [private-call, receive-private-call, automatic-commencement, manual-commencement, force-auto-answer,
            first-to-answer-call, broadcast-call, partner-call, alias-call, alias-takeover, emergency-private-call,
            emergency-group-call, imminent-peril-call, emergency-alert, cancel-private-emergency, cancel-group-emergency,
            cancel-imminent-peril, cancel-emergency-alert, cancel-any-alert]
users:
  - id: sip:ann@example.org
    public_identity: tel:+15550142
    name: Ann
    role: chief
    password: a-password
    may_call: [sip:bob@example.org]
    private_call_device: urn:uuid:00000000-0000-1000-8000-000000000001
  - id: sip:bob@example.org
    role: crew
    disabled: true
    password_digest:
      md5: 0123456789abcdef0123456789abcdef
      sha256: 0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef
      user_part: {md5: fedcba9876543210fedcba9876543210}
groups:
  - id: sip:fire@example.org
    name: Fire
    type: prearranged
    disabled: true
    members: *everyone
    listen_only: [sip:bob@example.org]
    auto_affiliate: [sip:ann@example.org]
    allow: [emergency-call, emergency-alert]
    emergency_timeout: never
    max_talk_time: 1m
    hang_time: 2m
    max_participants: 20
    codec: PCMU
    queueing: false
  - {id: sip:yard@example.org, type: chat, allow: [imminent-peril-call], emergency_timeout: 2h}
aliases:
  - id: sip:signaller@example.org
    users: *everyone
    callers: [sip:ann@example.org]
    max_holders: 2
    takeover: true
    fallback: true
    allowed_area: {file: yard.geojson}
    areas:
      - {name: yard, users: [sip:ann@example.org], file: yard.geojson}
      - name: square
        geometry: {type: Polygon, coordinates: [[[1, 2], [3, 2], [3, 4], [1, 4], [1, 2]]]}
  - id: sip:driver@example.org
    allowed_area:
      geometry: {type: Polygon, coordinates: [[[1, 2], [3, 2], [3, 4], [1, 2]]]}
oidc:
  issuer: https://127.255.255.1:1
  audience: mcptt
  claim: sub
  ca_file: ca.pem
partners:
  - {domain: rail.example, addresses: [127.255.255.2:1], ca_file: ca.pem, role: crew, service_identity: sip:ptt@rail.example}
  - domain: police.example
    addresses: [127.255.255.3:1]
    ca: |
      -----BEGIN CERTIFICATE-----
      MIIBdzCCAR2gAwIBAgIUCSFLRHN5xvFmuiY6QIz4dpOnaFcwCgYIKoZIzj0EAwIw
      EDEOMAwGA1UEAwwFeS5vcmcwIBcNMjYxMjI1MDgyNDUxWhgPMjEyNjEyMDEwODI0
      NTFaMBAxDjAMBgNVBAMMBXkub3JnMFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAE
      Rt60nZtcDG/JRn7fGs75PuulDtszdJnFXxuwQK+yGHaXYZUCfgRDdNXrGRFCi6bF
      FSr1xW7Uz1J71RpIM03uk6NTMFEwHQYDVR0OBBYEFA2yqlzAMzS6OLzbl8ThajoD
      0VJkMB8GA1UdIwQYMBaAFA2yqlzAMzS6OLzbl8ThajoD0VJkMA8GA1UdEwEB/wQF
      MAMBAf8wCgYIKoZIzj0EAwIDSAAwRQIgTRKACI/RTS3UVF02P5rjkaQtXM6U6Vmv
      jFNlPszTWKsCIQCH7eEbJbz1ZpUJjcEB4suYpW80ZJmc71MzIP1ckbg9tg==
      -----END CERTIFICATE-----
