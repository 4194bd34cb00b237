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
  private_max_call_time: 3h
  max_affiliations: 12
  max_group_calls: 4
  record: emergencies
  media_encryption: "off"
  isolated_operation: emergencies
  message_lifetime: 2h
  digest_algorithms: [SHA-256, MD5]
  adhoc: {enabled: false, max_participants: 50, max_talk_time: 40s, hang_time: 50s, max_call_time: 4h, emergency_timeout: 5h, ends_with_caller: true}
  handsets:
    url: https://mcptt.example.org:8443
    clients: [{id: a-handset, redirect_uris: ["handset://callback"]}]
    token_lifetime: 2h
    login_lifetime: 48h
    plmn: "99970"
    access_points: {mcptt: ptt, core: common, identity: login}
roles:
  chief: {allow: all, floor_priority: 220}
  crew:
    allow: [private-call, receive-private-call, automatic-commencement, manual-commencement, force-auto-answer,
            first-to-answer-call, broadcast-call, partner-call, alias-call, alias-takeover, emergency-private-call,
            emergency-group-call, imminent-peril-call, emergency-alert, cancel-private-emergency, cancel-group-emergency,
            cancel-imminent-peril, cancel-emergency-alert, cancel-any-alert]
  control:
    allow: [phone-call, adhoc-call, adhoc-alert, regroup, short-data, remote-affiliation, remote-call, remote-group-change, call-back, revoke-floor]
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
  - id: sip:dee@example.org
    role: control
    agency: fire
    organization: Fire service
    emergency_group: sip:control@example.org
    may_call: [role:crew, agency:fire, sip:control@example.org]
    phone_number: "+15550143"
    phone_callers: ["+1555*", "+44205550100"]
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
  - id: sip:control@example.org
    agency: fire
    members: [sip:dee@example.org]
    max_call_time: 6h
    short_data: false
    statuses: {1: Available, 2: En route}
    record: true
    media_encryption: required
    phone_number: "+15550144"
    phone_callers: anyone
  - {id: sip:pattern@example.org, preconfigured_only: true, record: false}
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
  - id: sip:duty-officer@example.org
    agency: rail
    callers: [role:control, agency:rail]
    areas:
      - {features: sections.geojson, name_property: section, users_property: signallers}
  - id: sip:patrol@example.org
    areas:
      - {name: line, width: 60m, geometry: {type: LineString, coordinates: [[8, 50], [8.01, 50]]}}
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
mutual_aid:
  - {between: [fire, rail], allow: [emergency, patch]}
  - {from: fire, to: rail, allow: [call, control, see]}
gateways:
  - {name: trunk, addresses: ["tls://127.255.255.4:1"], prefixes: ["+1"], caller_id: "+15550100", domain: trunk.example, ca_file: ca.pem}
webhooks:
  - {name: dispatch, url: "https://127.255.255.5:1/events", secret: 0123456789abcdef, kinds: [emergency-raised], agency: fire, ca_file: ca.pem}
recorders:
  - {name: logger, addresses: ["tls://127.255.255.6:1"], srtp: true, reinvite: true, domain: logger.example, ca_file: ca.pem}
operators:
  issuer: https://127.255.255.7:1
  client_id: console
  client_secret: a-secret
  groups: [{name: fire-control, role: dispatcher, agency: fire, listen: true}]
  groups_claim: realm_access.roles
  agency_claim: service
  name_claim: sub
  scopes: [groups]
  lifetime: 8h
  ca_file: ca.pem
