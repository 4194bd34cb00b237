# A harbour's radio system. docs/provisioning.md lists every key and its default.
# Check a file with: holdfast check FILE
domain: harbour.example.org

roles:
  controller:
    allow: [all]
    floor_priority: 220 # From 200 up, a request takes the floor from a lower talker.
  crew:
    allow:
      - private-call
      - receive-private-call
      - automatic-commencement
      - manual-commencement
      - first-to-answer-call
      - alias-call
      - emergency-private-call
      - emergency-group-call
      - imminent-peril-call
      - emergency-alert
      - cancel-emergency-alert # Their own. Only a controller ends a group's emergency.
  visitor:
    allow: [private-call, receive-private-call, manual-commencement, emergency-alert]
    floor_priority: 10

# Replace these passwords. Quotes keep YAML from reading anything into them.
users:
  - id: sip:tower@harbour.example.org
    name: Port control
    password: 'replace-this-1'
    role: controller
  - id: sip:pilot@harbour.example.org
    public_identity: sip:+15550142@ims.example.org # The identity that it registers with.
    password: 'replace-this-2'
    role: crew
  - id: sip:tug@harbour.example.org
    # This serves only a client that uses SHA-256. For any client, give {md5: ..., sha256: ...}.
    # printf %s 'tug@harbour.example.org:harbour.example.org:replace-this-3' | sha256sum
    password_digest: 380bda1eafbee520f3cf8d6cf91dbb110be657419bc3bedd5a9dd6e5433626ba
    role: crew
  - id: sip:surveyor@harbour.example.org
    password: 'replace-this-4'
    role: visitor
    may_call: [sip:tower@harbour.example.org]

groups:
  # Members join a chat group's call when they like.
  - id: sip:quayside@harbour.example.org
    name: Quayside
    members:
      - sip:tower@harbour.example.org
      - sip:pilot@harbour.example.org
      - sip:tug@harbour.example.org
      - sip:surveyor@harbour.example.org
    listen_only: [sip:surveyor@harbour.example.org]
    codec: PCMU # For softphones. The default is AMR-WB.

  # A prearranged group's call invites its affiliated members.
  - id: sip:rescue@harbour.example.org
    name: Rescue
    type: prearranged
    members: &rescuers
      - sip:tower@harbour.example.org
      - sip:pilot@harbour.example.org
      - sip:tug@harbour.example.org
    auto_affiliate: *rescuers
    max_talk_time: 1m
    emergency_timeout: never

# A call to an alias reaches whoever has that job, where the caller is.
# Ask who that would be with: holdfast route duty-pilot --at LAT,LON
aliases:
  - id: sip:duty-pilot@harbour.example.org
    users: [sip:pilot@harbour.example.org, sip:tower@harbour.example.org] # They may activate it.
    fallback: true # If nobody has, the area's registered users are called.
    areas:
      - name: approaches
        users: [sip:pilot@harbour.example.org]
        geometry: # GeoJSON, so the longitude comes first. Or: file: approaches.geojson
          type: Polygon
          coordinates: [[[-4.30, 50.25], [-4.05, 50.25], [-4.05, 50.40], [-4.30, 50.40], [-4.30, 50.25]]]
      - name: inner basin # Where areas overlap, the smallest counts.
        users: [sip:tower@harbour.example.org]
        geometry:
          type: Polygon
          coordinates: [[[-4.16, 50.35], [-4.12, 50.35], [-4.12, 50.37], [-4.16, 50.37], [-4.16, 50.35]]]

settings:
  ring_timeout: 45s
  location_interval: 15s
