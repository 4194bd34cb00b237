openapi: 3.0.3
info:
  title: Holdfast
  version: "1"
  description: >-
    Any node answers for the whole cluster. An operation with x-admin needs the role admin, or else the one that its x-role names.
    One with x-listen needs the right to listen.
    The keys of users, groups, aliases, partners, gateways, webhooks and recorders are those of the provisioning file: see docs/provisioning.md.
security: [{token: []}]

paths:
  /healthz:
    get:
      operationId: health
      summary: "Whether the process runs"
      security: []
      responses:
        "200":
          description: OK
          content: {text/plain: {schema: {type: string}}}
  /readyz:
    get:
      operationId: ready
      summary: "Whether this node can set up a call in every shard"
      security: []
      responses:
        "200":
          description: OK
          content: {text/plain: {schema: {type: string}}}
        "503": {description: Why not, content: {text/plain: {schema: {type: string}}}}
  /metrics:
    get:
      operationId: metrics
      summary: "This node's metrics, for Prometheus"
      security: []
      responses:
        "200":
          description: OK
          content: {text/plain: {schema: {type: string}}}
  /openapi.yaml:
    get:
      operationId: openAPI
      summary: "This file"
      security: []
      responses:
        "200":
          description: OK
          content: {application/yaml: {schema: {type: object}}}
  /v1/cluster:
    get:
      operationId: getCluster
      summary: "The nodes and shards"
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Cluster"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/warnings:
    get:
      operationId: listWarnings
      summary: "The faults that harm no call: a full disk for recordings, damaged recordings, a recorder that is down, a webhook that is behind"
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/WarningList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/replicas:
    get:
      operationId: listReplicas
      summary: "The checksums of this node's replicas"
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false, required: [replicas], properties: {replicas: {type: array, items: {$ref: "#/components/schemas/Replica"}}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/nodes/{name}/drain:
    post:
      operationId: drainNode
      summary: "Move a node's calls and replicas to the others"
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/name"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Cluster"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/nodes/{name}/undrain:
    post:
      operationId: undrainNode
      summary: "Let a drained node carry its share again"
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/name"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Cluster"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/nodes/{name}:
    delete:
      operationId: removeNode
      summary: "Take a node out for good"
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/name"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Cluster"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/backup:
    get:
      operationId: backUp
      summary: "A backup of all that the cluster holds"
      x-admin: true
      responses:
        "200":
          description: OK
          content: {application/gzip: {schema: {type: string, format: binary}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/backup/audit:
    get:
      operationId: backupAudit
      summary: "The whole audit trail, for a restore into a new cluster. Take it after the backup"
      x-admin: true
      x-role: auditor
      responses:
        "200":
          description: OK
          content: {application/gzip: {schema: {type: string, format: binary}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/restore:
    post:
      operationId: restore
      summary: "Put a backup's provisioning back"
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/dryRun"}
      requestBody:
        required: true
        content: {application/gzip: {schema: {type: string, format: binary}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sessions:
    get:
      operationId: listSessions
      summary: "The calls"
      parameters:
        - {$ref: "#/components/parameters/partial"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false, required: [sessions], properties: {sessions: {type: array, items: {$ref: "#/components/schemas/Session"}}, missing_shards: {$ref: "#/components/schemas/MissingShards"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sessions/{id}:
    get:
      operationId: getSession
      summary: "A call, with the figures of each leg"
      parameters:
        - {$ref: "#/components/parameters/session"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Session"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: endSession
      summary: "End a call"
      x-admin: true
      x-role: dispatcher
      parameters:
        - {$ref: "#/components/parameters/session"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sessions/{id}/emergency:
    delete:
      operationId: cancelSessionEmergency
      summary: "Cancel a call's emergency or imminent peril"
      x-admin: true
      x-role: dispatcher
      parameters:
        - {$ref: "#/components/parameters/session"}
        - {$ref: "#/components/parameters/revision"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sessions/{id}/acknowledgement:
    post:
      operationId: acknowledgeSession
      summary: "Say that a control room has seen a call's emergency"
      description: "The first acknowledgement stands until somebody raises distress again. A later one changes nothing."
      x-admin: true
      x-role: dispatcher
      parameters:
        - {$ref: "#/components/parameters/session"}
        - {$ref: "#/components/parameters/revision"}
        - {$ref: "#/components/parameters/dispatcher"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/emergencies:
    get:
      operationId: listEmergencies
      summary: "The emergencies and alerts, the gravest and oldest first"
      parameters:
        - {$ref: "#/components/parameters/partial"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false, required: [emergencies], properties: {emergencies: {type: array, items: {$ref: "#/components/schemas/Emergency"}}, missing_shards: {$ref: "#/components/schemas/MissingShards"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/locations:
    get:
      operationId: listLocations
      summary: "Users' last reports, the latest first"
      parameters:
        - {$ref: "#/components/parameters/limit"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false, required: [locations], properties: {locations: {type: array, items: {$ref: "#/components/schemas/Location"}}, total: {type: integer}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/audit:
    get:
      operationId: exportAudit
      summary: "The audit trail, in the order of time"
      parameters:
        - {name: user, in: query, schema: {type: string}, description: "Only events by or about this user or alias"}
        - {name: group, in: query, schema: {type: string}, description: "Only events in this group"}
        - {name: from, in: query, schema: {type: string}, description: "RFC 3339, a date in UTC, or an age such as 90m or 7d"}
        - {name: to, in: query, schema: {type: string}, description: "Likewise; not included"}
        - {name: kind, in: query, schema: {type: string}, description: "Kinds, with commas between"}
        - {name: format, in: query, schema: {type: string, enum: [json, csv]}, description: "The default is json"}
        - {name: local, in: query, schema: {type: boolean}, description: "What this node has, without asking the shards"}
      responses:
        "200":
          description: OK
          content: {text/csv: {schema: {type: string}}, application/json: {schema: {type: object, additionalProperties: false, required: [events], properties: {events: {type: array, items: {$ref: "#/components/schemas/Event"}}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/events:
    get:
      operationId: followEvents
      summary: "The audit trail as it grows, as server-sent events"
      description: "Each event's data is an Event, and its id a cursor that resumes on any node. See docs/events.md."
      parameters:
        - {name: Last-Event-ID, in: header, schema: {type: string}, description: "Begin after this cursor"}
        - {name: after, in: query, schema: {type: string}, description: "The same, if the header is missing"}
        - {name: from, in: query, schema: {type: string}, description: "Begin at this time: RFC 3339, a date in UTC, or an age such as 90m"}
        - {name: user, in: query, schema: {type: string}, description: "Only events by or about this user or alias"}
        - {name: group, in: query, schema: {type: string}, description: "Only events in this group"}
        - {name: kind, in: query, schema: {type: string}, description: "Kinds, with commas between"}
        - {name: follow, in: query, schema: {type: boolean}, description: "With false, the stream ends after the events that there are"}
      responses:
        "200":
          description: OK
          content: {text/event-stream: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/users:
    get:
      operationId: listUsers
      summary: "A page of the users, in the order of their IDs"
      parameters:
        - {$ref: "#/components/parameters/search"}
        - {$ref: "#/components/parameters/agency"}
        - {$ref: "#/components/parameters/ids"}
        - {$ref: "#/components/parameters/brief"}
        - {$ref: "#/components/parameters/after"}
        - {$ref: "#/components/parameters/limit"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false, required: [users], properties: {users: {type: array, items: {$ref: "#/components/schemas/User"}}, total: {type: integer}, next: {$ref: "#/components/schemas/Next"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/users/{id}:
    get:
      operationId: getUser
      summary: "A user, and what it is doing now"
      parameters:
        - {$ref: "#/components/parameters/id"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/User"}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: putUser
      summary: "Make or replace a user"
      description: "A key that is left out has its default, but a password stays."
      x-admin: true
      x-role: provisioner
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/dryRun"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/User"}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
    patch:
      operationId: patchUser
      summary: "Change some keys of a user"
      x-admin: true
      x-role: provisioner
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/dryRun"}
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, description: "Keys as for PUT. null gives one its default."}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteUser
      summary: "Delete a user"
      x-admin: true
      x-role: provisioner
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/dryRun"}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
  /v1/users/{id}/refusals:
    get:
      operationId: listRefusals
      summary: "A user's requests that call control or any node's edge has refused, the latest first"
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/limit"}
        - {name: from, in: query, schema: {type: string}, description: "RFC 3339, a date in UTC, or an age. The default is 1h"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false, required: [refusals, complete], properties: {refusals: {type: array, items: {$ref: "#/components/schemas/Refusal"}}, complete: {type: boolean, description: "Every shard has answered"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/users/{id}/handset:
    get:
      operationId: getHandset
      summary: "How far a user's standard handset has got in its start, and the user's logins"
      parameters:
        - {$ref: "#/components/parameters/id"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Handset"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/users/{id}/trace:
    get:
      operationId: traceUser
      summary: "A user's SIP messages at every node, one JSON object a line, until the client goes"
      x-admin: true
      x-role: auditor
      parameters:
        - {$ref: "#/components/parameters/id"}
      responses:
        "200":
          description: OK
          content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Traced"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/groups:
    get:
      operationId: listGroups
      summary: "A page of the groups, in the order of their IDs"
      parameters:
        - {$ref: "#/components/parameters/search"}
        - {$ref: "#/components/parameters/agency"}
        - {$ref: "#/components/parameters/ids"}
        - {$ref: "#/components/parameters/brief"}
        - {$ref: "#/components/parameters/after"}
        - {$ref: "#/components/parameters/limit"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false, required: [groups], properties: {groups: {type: array, items: {$ref: "#/components/schemas/Group"}}, total: {type: integer}, next: {$ref: "#/components/schemas/Next"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/groups/{id}:
    get:
      operationId: getGroup
      summary: "A group, and what it is doing now"
      parameters:
        - {$ref: "#/components/parameters/id"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Group"}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: putGroup
      summary: "Make or replace a group"
      description: "A key that is left out has its default."
      x-admin: true
      x-role: provisioner
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/dryRun"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Group"}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
    patch:
      operationId: patchGroup
      summary: "Change some keys of a group"
      x-admin: true
      x-role: provisioner
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/dryRun"}
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, description: "Keys as for PUT. null gives one its default."}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteGroup
      summary: "Delete a group"
      x-admin: true
      x-role: provisioner
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/dryRun"}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
  /v1/groups/{id}/members/{user}:
    put:
      operationId: addMember
      summary: "Put a user into a group"
      x-admin: true
      x-role: provisioner
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/user"}
        - {$ref: "#/components/parameters/dryRun"}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: removeMember
      summary: "Take a user out of a group, and out of its call"
      x-admin: true
      x-role: provisioner
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/user"}
        - {$ref: "#/components/parameters/dryRun"}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
  /v1/groups/{id}/emergency:
    delete:
      operationId: cancelGroupEmergency
      summary: "Cancel a group's emergency or imminent peril"
      x-admin: true
      x-role: dispatcher
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/revision"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/groups/{id}/acknowledgement:
    post:
      operationId: acknowledgeGroup
      summary: "Say that a control room has seen a group's emergency, imminent peril and alerts"
      description: "The first acknowledgement stands until somebody raises distress again. A later one changes nothing."
      x-admin: true
      x-role: dispatcher
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/revision"}
        - {$ref: "#/components/parameters/dispatcher"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/groups/{id}/alerts:
    delete:
      operationId: cancelAlerts
      summary: "Cancel all of a group's alerts"
      x-admin: true
      x-role: dispatcher
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/revision"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/aliases:
    get:
      operationId: listAliases
      summary: "A page of the aliases, in the order of their IDs"
      parameters:
        - {$ref: "#/components/parameters/search"}
        - {$ref: "#/components/parameters/agency"}
        - {$ref: "#/components/parameters/ids"}
        - {$ref: "#/components/parameters/brief"}
        - {$ref: "#/components/parameters/after"}
        - {$ref: "#/components/parameters/limit"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false, required: [aliases], properties: {aliases: {type: array, items: {$ref: "#/components/schemas/Alias"}}, total: {type: integer}, next: {$ref: "#/components/schemas/Next"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/aliases/{id}:
    get:
      operationId: getAlias
      summary: "An alias, and what it is doing now"
      parameters:
        - {$ref: "#/components/parameters/id"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Alias"}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: putAlias
      summary: "Make or replace an alias"
      description: "A key that is left out has its default."
      x-admin: true
      x-role: provisioner
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/dryRun"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Alias"}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
    patch:
      operationId: patchAlias
      summary: "Change some keys of an alias"
      x-admin: true
      x-role: provisioner
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/dryRun"}
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, description: "Keys as for PUT. null gives one its default."}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteAlias
      summary: "Delete an alias"
      x-admin: true
      x-role: provisioner
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/dryRun"}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
  /v1/aliases/{id}/route:
    get:
      operationId: routeAlias
      summary: "Whom a call to an alias would reach, and why"
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {name: at, in: query, schema: {type: string}, description: "LAT,LON"}
        - {name: caller, in: query, schema: {type: string}, description: "A user"}
        - {name: activated_only, in: query, schema: {type: boolean}, description: "Leave out those who would stand in"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Route"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/partners:
    get:
      operationId: listPartners
      summary: "A page of the partners, in the order of their domains"
      parameters:
        - {$ref: "#/components/parameters/search"}
        - {$ref: "#/components/parameters/ids"}
        - {$ref: "#/components/parameters/brief"}
        - {$ref: "#/components/parameters/after"}
        - {$ref: "#/components/parameters/limit"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false, required: [partners], properties: {partners: {type: array, items: {$ref: "#/components/schemas/Partner"}}, total: {type: integer}, next: {$ref: "#/components/schemas/Next"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/partners/{id}:
    get:
      operationId: getPartner
      summary: "A partner"
      parameters:
        - {$ref: "#/components/parameters/domain"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Partner"}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: putPartner
      summary: "Make or replace a partner"
      description: "A key that is left out has its default."
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/domain"}
        - {$ref: "#/components/parameters/dryRun"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Partner"}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
    patch:
      operationId: patchPartner
      summary: "Change some keys of a partner"
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/domain"}
        - {$ref: "#/components/parameters/dryRun"}
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, description: "Keys as for PUT. null gives one its default."}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deletePartner
      summary: "Delete a partner"
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/domain"}
        - {$ref: "#/components/parameters/dryRun"}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
  /v1/gateways:
    get:
      operationId: listGateways
      summary: "A page of the gateways, in the order of their names"
      parameters:
        - {$ref: "#/components/parameters/search"}
        - {$ref: "#/components/parameters/ids"}
        - {$ref: "#/components/parameters/brief"}
        - {$ref: "#/components/parameters/after"}
        - {$ref: "#/components/parameters/limit"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false, required: [gateways], properties: {gateways: {type: array, items: {$ref: "#/components/schemas/Gateway"}}, total: {type: integer}, next: {$ref: "#/components/schemas/Next"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/gateways/{id}:
    get:
      operationId: getGateway
      summary: "A gateway"
      parameters:
        - {$ref: "#/components/parameters/gateway"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Gateway"}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: putGateway
      summary: "Make or replace a gateway"
      description: "A key that is left out has its default."
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/gateway"}
        - {$ref: "#/components/parameters/dryRun"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Gateway"}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
    patch:
      operationId: patchGateway
      summary: "Change some keys of a gateway"
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/gateway"}
        - {$ref: "#/components/parameters/dryRun"}
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, description: "Keys as for PUT. null gives one its default."}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteGateway
      summary: "Delete a gateway"
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/gateway"}
        - {$ref: "#/components/parameters/dryRun"}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
  /v1/webhooks:
    get:
      operationId: listWebhooks
      summary: "A page of the webhooks, in the order of their names"
      parameters:
        - {$ref: "#/components/parameters/search"}
        - {$ref: "#/components/parameters/ids"}
        - {$ref: "#/components/parameters/brief"}
        - {$ref: "#/components/parameters/after"}
        - {$ref: "#/components/parameters/limit"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false, required: [webhooks], properties: {webhooks: {type: array, items: {$ref: "#/components/schemas/Webhook"}}, total: {type: integer}, next: {$ref: "#/components/schemas/Next"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/webhooks/{id}:
    get:
      operationId: getWebhook
      summary: "A webhook"
      parameters:
        - {$ref: "#/components/parameters/webhook"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Webhook"}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: putWebhook
      summary: "Make or replace a webhook"
      description: "A key that is left out has its default, but the secret stays."
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/webhook"}
        - {$ref: "#/components/parameters/dryRun"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Webhook"}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
    patch:
      operationId: patchWebhook
      summary: "Change some keys of a webhook"
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/webhook"}
        - {$ref: "#/components/parameters/dryRun"}
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, description: "Keys as for PUT. null gives one its default."}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteWebhook
      summary: "Delete a webhook"
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/webhook"}
        - {$ref: "#/components/parameters/dryRun"}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
  /v1/recorders:
    get:
      operationId: listRecorders
      summary: "A page of the recorders, in the order of their names"
      parameters:
        - {$ref: "#/components/parameters/search"}
        - {$ref: "#/components/parameters/ids"}
        - {$ref: "#/components/parameters/brief"}
        - {$ref: "#/components/parameters/after"}
        - {$ref: "#/components/parameters/limit"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false, required: [recorders], properties: {recorders: {type: array, items: {$ref: "#/components/schemas/Recorder"}}, total: {type: integer}, next: {$ref: "#/components/schemas/Next"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/recorders/{id}:
    get:
      operationId: getRecorder
      summary: "A recorder"
      parameters:
        - {$ref: "#/components/parameters/recorder"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Recorder"}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: putRecorder
      summary: "Make or replace a recorder"
      description: "A key that is left out has its default."
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/recorder"}
        - {$ref: "#/components/parameters/dryRun"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Recorder"}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
    patch:
      operationId: patchRecorder
      summary: "Change some keys of a recorder"
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/recorder"}
        - {$ref: "#/components/parameters/dryRun"}
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, description: "Keys as for PUT. null gives one its default."}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteRecorder
      summary: "Delete a recorder"
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/recorder"}
        - {$ref: "#/components/parameters/dryRun"}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
  /v1/recordings:
    get:
      operationId: listRecordings
      summary: "The latest recordings that match, one for each talk burst, the earliest first"
      parameters:
        - {$ref: "#/components/parameters/recordedGroup"}
        - {$ref: "#/components/parameters/recordedUser"}
        - {$ref: "#/components/parameters/recordedFrom"}
        - {$ref: "#/components/parameters/recordedTo"}
        - {name: emergency, in: query, schema: {type: boolean}, description: "Only voice in an emergency or imminent peril, or only other voice"}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 10000}, description: "The default is 1000"}
        - {name: before, in: query, schema: {type: string}, description: "The before of the last answer"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false, required: [recordings, missing_nodes], properties: {recordings: {type: array, items: {$ref: "#/components/schemas/Recording"}}, before: {type: string, description: "Set if there are earlier ones"}, missing_nodes: {type: array, items: {type: string}}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/recordings/{id}:
    get:
      operationId: getRecording
      summary: "A recording"
      parameters:
        - {$ref: "#/components/parameters/recording"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Recording"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/recordings/{id}/audio:
    get:
      operationId: getRecordingAudio
      summary: "A recording as a WAV file of 16-bit PCM. It gets 409 if it cannot be decoded"
      x-listen: true
      parameters:
        - {$ref: "#/components/parameters/recording"}
      responses:
        "200":
          description: OK
          content: {audio/wav: {schema: {type: string, format: binary}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/recordings/{id}/packets:
    get:
      operationId: getRecordingPackets
      summary: "A recording's RTP packets as they came, in a pcap file"
      x-listen: true
      parameters:
        - {$ref: "#/components/parameters/recording"}
      responses:
        "200":
          description: OK
          content: {application/vnd.tcpdump.pcap: {schema: {type: string, format: binary}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/inquiry:
    get:
      operationId: getInquiry
      summary: "The voice, timeline and positions of a group or user, in a zip file"
      description: "It needs a quorum. A recording that is damaged in every copy is there as far as it can be read, and manifest.json lists it in damaged_recordings."
      x-listen: true
      parameters:
        - {$ref: "#/components/parameters/recordedGroup"}
        - {$ref: "#/components/parameters/recordedUser"}
        - {$ref: "#/components/parameters/recordedFrom"}
        - {$ref: "#/components/parameters/recordedTo"}
      responses:
        "200":
          description: OK
          content: {application/zip: {schema: {type: string, format: binary}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/holds:
    get:
      operationId: listHolds
      summary: "The holds on recordings"
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false, required: [holds], properties: {holds: {type: array, items: {$ref: "#/components/schemas/Hold"}}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/adhoc:
    get:
      operationId: listAdHocGroups
      summary: "The ad hoc calls and alerts, oldest first"
      responses:
        "200":
          description: OK
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [groups]
                properties:
                  groups: {type: array, items: {$ref: "#/components/schemas/AdHocGroup"}}
        default: {$ref: "#/components/responses/Error"}
  /v1/adhoc/calls:
    post:
      operationId: callAdHoc
      summary: "Start an ad hoc call in a user's name. That user is invited too"
      x-admin: true
      x-role: dispatcher
      parameters:
        - {name: dry_run, in: query, schema: {type: boolean}, description: "Only say whom it would reach"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/AdHocRequest"}}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/AdHocGroup"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/adhoc/alerts:
    post:
      operationId: alertAdHoc
      summary: "Raise an ad hoc alert in a user's name"
      x-admin: true
      x-role: dispatcher
      parameters:
        - {name: dry_run, in: query, schema: {type: boolean}, description: "Only say whom it would reach"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/AdHocRequest"}}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/AdHocGroup"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/adhoc/{id}/members:
    post:
      operationId: changeAdHocGroup
      summary: "Add members to an ad hoc group, take some out, or give it other criteria"
      x-admin: true
      x-role: dispatcher
      parameters:
        - {$ref: "#/components/parameters/id"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/AdHocChange"}}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/AdHocGroup"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/regroups:
    post:
      operationId: createRegroup
      summary: "Patch groups together, or make a temporary group of users"
      x-admin: true
      x-role: dispatcher
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/RegroupRequest"}}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Regroup"}}}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: listRegroups
      summary: "The regroups. /v1/groups/{id} has the members and the state of each"
      responses:
        "200":
          description: OK
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [regroups]
                properties:
                  regroups: {type: array, items: {$ref: "#/components/schemas/Regroup"}}
        default: {$ref: "#/components/responses/Error"}
  /v1/regroups/{id}:
    delete:
      operationId: removeRegroup
      summary: "Remove a regroup. One that is in an emergency gets 409"
      x-admin: true
      x-role: dispatcher
      parameters:
        - {$ref: "#/components/parameters/id"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/messages:
    post:
      operationId: sendMessage
      summary: "Send a text or a status in a user's name. It is stored, and waits for a radio that is away"
      x-admin: true
      x-role: dispatcher
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/MessageRequest"}}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/SentMessage"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/remote-requests:
    post:
      operationId: askRemotely
      summary: "Ask something of a radio, in another user's name. A radio that is not registered gets 409"
      x-admin: true
      x-role: dispatcher
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/RemoteRequest"}}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/groups/{id}/affiliated/{user}:
    put:
      operationId: affiliate
      summary: "Affiliate a member to a group"
      x-admin: true
      x-role: dispatcher
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/user"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deaffiliate
      summary: "End a member's affiliation"
      x-admin: true
      x-role: dispatcher
      parameters:
        - {$ref: "#/components/parameters/id"}
        - {$ref: "#/components/parameters/user"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sessions/{id}/floor:
    delete:
      operationId: revokeFloor
      summary: "Take the floor from its talker. One who is in an emergency keeps it, with 409"
      x-admin: true
      x-role: dispatcher
      parameters:
        - {$ref: "#/components/parameters/session"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/holds/{name}:
    put:
      operationId: putHold
      summary: "Keep some recordings past their retention. A name that is in use gets 409"
      x-admin: true
      x-role: auditor
      parameters:
        - {$ref: "#/components/parameters/name"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/HoldRequest"}}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/NewHold"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: releaseHold
      summary: "End a hold"
      x-admin: true
      x-role: auditor
      parameters:
        - {$ref: "#/components/parameters/name"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/apply:
    post:
      operationId: apply
      summary: "Apply a provisioning file, all of it or none"
      description: "In a form, the first part is the file. Each other part is a file that it names, under that name."
      x-admin: true
      x-role: provisioner
      parameters:
        - {$ref: "#/components/parameters/dryRun"}
        - {$ref: "#/components/parameters/fileName"}
        - {$ref: "#/components/parameters/progress"}
        - {name: prune, in: query, schema: {type: boolean}, description: "Delete all that the file leaves out"}
        - {$ref: "#/components/parameters/inParts"}
      requestBody:
        required: true
        content: {application/yaml: {schema: {type: object}}, multipart/form-data: {schema: {type: object}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
  /v1/export:
    get:
      operationId: export
      summary: "The provisioning file, with digests for passwords"
      x-admin: true
      responses:
        "200":
          description: OK
          content: {application/yaml: {schema: {type: object}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/import/users:
    post:
      operationId: importUsers
      summary: "Add and change users from a spreadsheet, all of them or none"
      x-admin: true
      x-role: provisioner
      parameters:
        - {$ref: "#/components/parameters/dryRun"}
        - {$ref: "#/components/parameters/fileName"}
        - {$ref: "#/components/parameters/progress"}
        - {$ref: "#/components/parameters/inParts"}
      requestBody:
        required: true
        content: {text/csv: {schema: {type: string}}}
      responses:
        "200": {$ref: "#/components/responses/Outcome"}
        default: {$ref: "#/components/responses/Error"}
  /v1/whoami:
    get:
      operationId: whoAmI
      summary: "The request's own token"
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/signing-keys:
    get:
      operationId: listSigningKeys
      summary: "The keys of the handsets' tokens. The first one signs"
      x-admin: true
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/SigningKeys"}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: rotateSigningKey
      summary: "Sign with a new key. Tokens of the earlier keys stay good"
      x-admin: true
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/SigningKeys"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: revokeSigningKeys
      summary: "Sign with a new key, and refuse all access tokens of the earlier keys at once"
      x-admin: true
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/SigningKeys"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tokens:
    get:
      operationId: listTokens
      summary: "The named tokens"
      x-admin: true
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false, required: [tokens], properties: {tokens: {type: array, items: {$ref: "#/components/schemas/Token"}}}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: createToken
      summary: "Make a named token. Only this answer has its text"
      x-admin: true
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/TokenRequest"}}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tokens/{name}:
    delete:
      operationId: revokeToken
      summary: "Revoke a token"
      x-admin: true
      parameters:
        - {$ref: "#/components/parameters/name"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: object, additionalProperties: false}}}
        default: {$ref: "#/components/responses/Error"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer}
  parameters:
    id: {name: id, in: path, required: true, schema: {type: string}, description: "Percent-encoded: sip:name@host, name@host, or a name within the system's domain"}
    partial: {name: partial, in: query, schema: {type: boolean}, description: "Answer with what is known although some shards have no leader, as in isolation"}
    user: {name: user, in: path, required: true, schema: {type: string}, description: Like id}
    domain: {name: id, in: path, required: true, schema: {type: string}, description: "The partner's domain"}
    gateway: {name: id, in: path, required: true, schema: {type: string}, description: "The gateway's name"}
    webhook: {name: id, in: path, required: true, schema: {type: string}, description: "The webhook's name"}
    recording: {name: id, in: path, required: true, schema: {type: string}, description: "The recording's 20 digits"}
    recordedGroup: {name: group, in: query, schema: {type: string}}
    recordedUser: {name: user, in: query, schema: {type: string}, description: "What the user said, and both sides of its private calls"}
    recordedFrom: {name: from, in: query, schema: {type: string}, description: "RFC 3339, a date in UTC, or an age such as 90m or 7d"}
    recordedTo: {name: to, in: query, schema: {type: string}, description: "Likewise; not included"}
    recorder: {name: id, in: path, required: true, schema: {type: string}, description: "The recorder's name"}
    session: {name: id, in: path, required: true, schema: {type: string}, description: "A session identity, or only its 16 digits"}
    name: {name: name, in: path, required: true, schema: {type: string}}
    inParts:
      name: in_parts
      in: query
      schema: {type: boolean}
      description: "Check it all, and then store the change in many commits. A failure can leave some stored. A file to apply may have 1 GiB"
    dryRun: {name: dry_run, in: query, schema: {type: boolean}, description: "Answer with the difference, and change nothing"}
    fileName: {name: name, in: query, schema: {type: string}, description: What faults call the file}
    progress: {name: progress, in: query, schema: {type: boolean}, description: "Send 102 responses, each with a Holdfast-Progress header"}
    search: {name: search, in: query, schema: {type: string}, description: "Part of an ID, a public identity or a name, in any letter case"}
    agency: {name: agency, in: query, schema: {type: string}, description: "Only the entries that belong to this agency, or with none to no agency"}
    ids: {name: ids, in: query, schema: {type: string}, description: "Only these entries, with spaces between their IDs. Up to 200"}
    brief: {name: brief, in: query, schema: {type: boolean}, description: "Give only each entry's ID and name"}
    revision: {name: revision, in: query, schema: {type: string}, description: "As /v1/emergencies gave it. The answer is 412 if that is no longer the revision"}
    dispatcher: {name: user, in: query, schema: {type: string}, description: "The user for whom the token acts"}
    after: {name: after, in: query, schema: {type: string}, description: The next of the page before}
    limit: {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 10000, default: 100}}
  responses:
    Outcome:
      description: What changed
      content: {application/json: {schema: {$ref: "#/components/schemas/Outcome"}}}
    Error:
      description: >-
        400 for a bad request or an unknown parameter, 401 for a missing, expired or revoked token, 403 for one that lacks the right, 404 for no such thing,
        409 for a conflict, 412 for another revision, 413 for too large a body or change, 422 for faults in the provisioning (one a line), 503 without a quorum.
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  schemas:
    Next: {type: string, description: "The after of the next page, or empty on the last"}
    GeoJSON: {description: "Read as in the provisioning file; written as a MultiPolygon"}
    Error:
      type: object
      additionalProperties: false
      required: [error]
      properties:
        error: {type: string}
    WarningList:
      type: object
      additionalProperties: false
      required: [warnings, missing_nodes]
      properties:
        warnings:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [node, kind, cause]
            properties:
              node: {type: string}
              kind: {type: string, enum: [recording, recorder, webhook]}
              name: {type: string, description: "That of the recorder or the webhook"}
              cause: {type: string, description: "For people to read"}
        missing_nodes: {type: array, items: {type: string}, description: "The nodes that did not answer, and may have warnings too"}
    MessageRequest:
      type: object
      additionalProperties: false
      required: [from, to]
      properties:
        from: {type: string, description: "A user who has the right short-data"}
        to: {type: string, description: "A user, a group or a functional alias"}
        text: {type: string, description: "Up to 1,000 bytes"}
        status: {type: integer, minimum: 0, maximum: 9999, description: "In place of text"}
        id: {type: string, description: "A UUID. A request that is repeated with the same one, within a minute, sends nothing more"}
        delivery_receipt: {type: boolean}
        read_receipt: {type: boolean}
    AdHocRequest:
      type: object
      additionalProperties: false
      description: "It has either users or criteria. See docs/adhoc.md."
      required: [from]
      properties:
        from: {type: string, description: "A user who has the right to it"}
        users: {type: array, maxItems: 256, items: {type: string}, description: "Users, and aliases whose holders are meant"}
        criteria: {type: string, example: "within:5000,alias:driver.*"}
        at: {$ref: "#/components/schemas/Position"}
        text: {type: string, maxLength: 1024}
        emergency: {type: boolean, description: "For a call"}
        imminent_peril: {type: boolean, description: "For a call"}
    AdHocChange:
      type: object
      additionalProperties: false
      properties:
        add: {type: array, maxItems: 256, items: {type: string}}
        remove: {type: array, maxItems: 256, items: {type: string}}
        criteria: {type: string}
    AdHocGroup:
      type: object
      additionalProperties: false
      required: [creator, since, members, emergency, imminent_peril, alert]
      properties:
        id: {type: string, description: "A dry run has none"}
        creator: {type: string}
        since: {type: string, format: date-time}
        criteria: {type: string}
        text: {type: string}
        position: {$ref: "#/components/schemas/Position"}
        members: {type: array, items: {type: string}}
        session: {type: string, description: "Its call, if it has one"}
        emergency: {type: boolean}
        imminent_peril: {type: boolean}
        alert: {type: boolean}
        unnamed: {type: integer, description: "How many more members a dry run has found by criteria, whose places the token may not see"}
    RegroupRequest:
      type: object
      additionalProperties: false
      description: "It has either groups or users. See docs/regroups.md."
      required: [id]
      properties:
        id: {type: string, description: "One that nothing else has"}
        groups: {type: array, maxItems: 64, items: {type: string}}
        users: {type: array, maxItems: 1000, items: {type: string}}
        preconfigured_group: {type: string, description: "The group whose settings it gets"}
    Regroup:
      type: object
      additionalProperties: false
      required: [id, type, since]
      properties:
        id: {type: string}
        name: {type: string, description: "The names of its groups, if all have one"}
        type: {type: string, enum: [chat, prearranged]}
        groups: {type: array, items: {type: string}}
        users: {type: array, items: {type: string}}
        preconfigured_group: {type: string}
        user: {type: string, description: "Who made it, from a radio"}
        operator: {type: string, description: "Or the name of the token that made it"}
        agency: {type: string, description: "Its maker's"}
        since: {type: string, format: date-time}
    SentMessage:
      type: object
      additionalProperties: false
      required: [id, recipients]
      properties:
        id: {type: string, description: "The audit events of the message begin with it"}
        recipients: {type: integer}
    RemoteRequest:
      type: object
      additionalProperties: false
      required: [from, to, kind]
      properties:
        from: {type: string, description: "A user who has the right to ask"}
        to: {type: string, description: "The user whose radio is asked"}
        kind: {type: string, enum: [group-call, private-call, group-change, call-back, cancel-call-back]}
        group: {type: string, description: "For group-call and group-change"}
        callee: {type: string, description: "For private-call"}
        silent: {type: boolean, description: "For a call: the radio is not to tell its user"}
        urgency: {type: string, enum: [low, normal, high], description: "For call-back"}
    Cluster:
      type: object
      additionalProperties: false
      required: [nodes, shards, domain, self, placed, settled, version]
      properties:
        nodes: {type: array, items: {$ref: "#/components/schemas/Node"}}
        shards: {type: array, items: {$ref: "#/components/schemas/Shard"}}
        domain: {type: string}
        self: {type: string, description: "The node that answered"}
        placed: {type: boolean, description: "No replica is still to move, and no drained node leads"}
        settled: {type: boolean, description: "Nor is any leader still to move, and no node is copying the audit trail"}
        version: {type: integer, description: "The cluster's version, which rises once every node speaks a later one"}
    Node:
      type: object
      additionalProperties: false
      required: [name, address, sip, url, alive, zone, drained, removing, version, cut_off, isolated, stepped_back, copies_audit]
      properties:
        name: {type: string}
        address: {type: string}
        sip: {type: string}
        url: {type: string}
        alive: {type: boolean}
        zone: {type: string}
        drained: {type: boolean}
        removing: {type: boolean}
        version: {type: integer, description: "The latest version that it speaks, or 0 if the node that answered has not heard from it"}
        cut_off: {type: boolean, description: "It is alive, but cannot exchange SIP with clients"}
        isolated: {type: boolean, description: "It serves its clients although a shard, or the directory, has no quorum"}
        stepped_back: {type: boolean, description: "It is cut off from a majority that serves, and sends its clients there. Only that node itself can say so"}
        copies_audit: {type: boolean, description: "It has started, and its own copy of the audit trail is not yet whole"}
        floating_sip: {type: string, description: "Its floating SIP address, if it has one"}
        floating_sip_at: {type: string, description: "The node that holds that address now, if any does"}
    Shard:
      type: object
      additionalProperties: false
      required: [id, leader, replicas]
      properties:
        id: {type: integer}
        leader: {type: string, description: "Empty while it has none"}
        replicas: {type: array, items: {type: string}}
    Replica:
      type: object
      additionalProperties: false
      required: [group, index, sha256]
      properties:
        group: {type: string}
        index: {type: integer}
        sha256: {type: string}
    Session:
      type: object
      additionalProperties: false
      required: [identity, type, group, node, emergency, imminent_peril, participants, talker]
      properties:
        identity: {type: string}
        type: {type: string}
        group: {type: string}
        node: {type: string}
        emergency: {type: boolean}
        imminent_peril: {type: boolean}
        participants: {type: array, items: {type: string}}
        talker: {type: string}
        stale: {type: boolean, description: "Only with partial=true. Its shard has no leader, and all but the talker is as it was at the loss"}
        legs: {type: array, items: {$ref: "#/components/schemas/Leg"}, description: "Only where one call is asked for"}
    Leg:
      type: object
      additionalProperties: false
      description: "See docs/diagnosis.md. In an audit event, user and reachable are left out."
      required: [address, latched, codec, encrypted, end_to_end, packets, lost, jitter_ms, reported_loss]
      properties:
        user: {type: string}
        reachable: {type: boolean}
        address: {type: string}
        latched: {type: boolean}
        codec: {type: string}
        encrypted: {type: boolean}
        end_to_end: {type: boolean}
        packets: {type: integer}
        lost: {type: integer}
        jitter_ms: {type: number}
        last_packet: {type: string, format: date-time}
        reported_loss: {type: number, description: "From 0 to 1"}
    Refusal:
      type: object
      additionalProperties: false
      description: "An audit event, with its id; or a refusal by an edge, with its node, method, source and count."
      required: [at, kind, user, detail]
      properties:
        id: {type: string}
        at: {type: string, format: date-time}
        kind: {type: string}
        user: {type: string}
        target: {type: string}
        detail: {type: string}
        node: {type: string}
        method: {type: string}
        source: {type: string}
        count: {type: integer}
        agencies: {type: array, items: {type: string}, description: "Those whose operators may see it"}
    Emergency:
      type: object
      additionalProperties: false
      required: [level, users, alerts, reached, cannot_hear, unreached]
      properties:
        group: {type: string}
        session: {type: string}
        level: {type: string, enum: [emergency, imminent-peril, alert]}
        by: {type: string}
        position: {$ref: "#/components/schemas/Position"}
        positions: {type: object, additionalProperties: {$ref: "#/components/schemas/Position"}, description: "Where each user raised its distress"}
        since: {type: string, format: date-time}
        users: {type: array, items: {type: string}}
        alerts: {type: array, items: {type: string}}
        reached: {type: integer, description: "The others whose own device has confirmed that it was told"}
        cannot_hear: {type: array, items: {type: string}, description: "Those of them who get no voice"}
        criteria: {type: string, description: "Of an ad hoc group"}
        text: {type: string, description: "What the creator of an ad hoc group has added"}
        unreached: {type: array, items: {type: string}, description: "The affiliated users who have not confirmed"}
        raised_at: {type: object, additionalProperties: {type: string, format: date-time}, description: "When each user last raised its distress"}
        revision: {type: string, description: "It differs after each new raise. It needs cluster version 2"}
        acknowledged:
          type: object
          additionalProperties: false
          required: [operator, at]
          description: "Absent until somebody has acknowledged the latest raise"
          properties: {operator: {type: string}, user: {type: string}, at: {type: string, format: date-time}}
    MissingShards:
      type: array
      items: {type: integer}
      description: "Only with partial=true: the shards that no leader has answered for. Of those, the answer has only what the nodes in reach know"
    Event:
      type: object
      additionalProperties: false
      required: [id, at, kind]
      properties:
        id: {type: string}
        at: {type: string, format: date-time}
        kind: {type: string}
        user: {type: string}
        operator: {type: string}
        others: {type: array, items: {type: string}}
        group: {type: string}
        session: {type: string}
        detail: {type: string}
        target: {type: string}
        position: {$ref: "#/components/schemas/Position"}
        leg: {$ref: "#/components/schemas/Leg"}
        isolated_on: {type: string, description: "The node that recorded it while it had no quorum"}
        agencies: {type: array, items: {type: string}, description: "Those whose operators may see it"}
    Position:
      type: object
      additionalProperties: false
      nullable: true
      required: [latitude, longitude]
      properties:
        latitude: {type: number}
        longitude: {type: number}
    Location:
      type: object
      additionalProperties: false
      nullable: true
      required: [user, latitude, longitude, at, fresh]
      properties:
        user: {type: string}
        latitude: {type: number}
        longitude: {type: number}
        at: {type: string, format: date-time}
        fresh: {type: boolean}
    Device:
      type: object
      additionalProperties: false
      required: [contact, node, address, transport, expires, reachable]
      properties:
        contact: {type: string}
        instance: {type: string}
        node: {type: string}
        address: {type: string}
        transport: {type: string, enum: [UDP, TCP, TLS]}
        expires: {type: string, format: date-time}
        reachable: {type: boolean, description: "False if its connection has closed, or only a node that is down could send to it"}
    User:
      type: object
      additionalProperties: false
      properties:
        id: {type: string}
        public_identity: {type: string}
        name: {type: string}
        role: {type: string}
        disabled: {type: boolean}
        password: {type: string, writeOnly: true}
        password_digest: {oneOf: [{type: string}, {type: object}], writeOnly: true}
        may_call: {type: array, items: {type: string}}
        private_call_device: {type: string}
        phone_number: {type: string}
        phone_callers: {type: array, items: {type: string}}
        organization: {type: string}
        emergency_group: {type: string, description: "The group that the emergency button of its handset calls"}
        agency: {type: string, description: "A change that leaves it out keeps it, and none clears it"}
        has_password: {type: boolean, description: "Ignored by PUT"}
        devices: {type: array, items: {$ref: "#/components/schemas/Device"}, description: "Ignored by PUT"}
        groups: {type: array, items: {type: string}, description: "Ignored by PUT"}
        listen_only_in: {type: array, items: {type: string}, description: "The groups in which the user may not talk, if there are any and the cluster is at version 2. Ignored by PUT"}
        affiliations: {type: array, items: {type: string}, description: "Ignored by PUT"}
        aliases: {type: array, items: {type: string}, description: "Ignored by PUT"}
        location: {$ref: "#/components/schemas/Location"}
    Group:
      type: object
      additionalProperties: false
      properties:
        id: {type: string}
        name: {type: string}
        type: {type: string, enum: [chat, prearranged]}
        disabled: {type: boolean}
        members: {type: array, items: {type: string}}
        listen_only: {type: array, items: {type: string}}
        auto_affiliate: {type: array, items: {type: string}}
        allow: {type: array, items: {type: string}}
        emergency_timeout: {type: string}
        max_talk_time: {type: string}
        hang_time: {type: string}
        max_call_time: {type: string}
        preconfigured_only: {type: boolean}
        agency: {type: string, description: "A change that leaves it out keeps it, and none clears it"}
        regroup: {type: string, description: "The regroup that it is in, if any. A PUT ignores it"}
        max_participants: {type: integer}
        codec: {type: string}
        queueing: {type: boolean}
        media_encryption: {type: string, enum: [allowed, required, "off"], description: "Without it, the group has the system's"}
        record: {type: boolean, description: "Without it, the system's setting decides"}
        short_data: {type: boolean, description: "Without it, the group takes texts and statuses"}
        statuses: {type: object, additionalProperties: {type: string}, description: "The label of each status ID"}
        phone_number: {type: string}
        phone_callers: {type: array, items: {type: string}}
        emergency: {type: boolean, description: "Ignored by PUT"}
        imminent_peril: {type: boolean, description: "Ignored by PUT"}
        emergency_users: {type: array, items: {type: string}, description: "Ignored by PUT"}
        alerts: {type: array, items: {type: string}, description: "Ignored by PUT"}
        affiliated: {type: array, items: {type: string}, description: "Ignored by PUT"}
    Alias:
      type: object
      additionalProperties: false
      properties:
        id: {type: string}
        users: {type: array, items: {type: string}}
        callers: {type: array, items: {type: string}}
        max_holders: {type: integer}
        agency: {type: string, description: "A change that leaves it out keeps it, and none clears it"}
        takeover: {type: boolean}
        fallback: {type: boolean}
        allowed_area: {$ref: "#/components/schemas/GeoJSON"}
        areas: {type: array, items: {$ref: "#/components/schemas/Area"}}
        holders: {type: array, items: {type: string}, description: "Ignored by PUT"}
    Area:
      type: object
      additionalProperties: false
      required: [geometry]
      properties:
        name: {type: string}
        users: {type: array, items: {type: string}}
        geometry: {$ref: "#/components/schemas/GeoJSON"}
    Partner:
      type: object
      additionalProperties: false
      required: [addresses, ca]
      properties:
        domain: {type: string}
        addresses: {type: array, items: {type: string}}
        role: {type: string}
        service_identity: {type: string}
        ca: {type: string, description: "PEM certificates"}
    Gateway:
      type: object
      additionalProperties: false
      required: [addresses]
      properties:
        name: {type: string}
        addresses: {type: array, items: {type: string}}
        prefixes: {type: array, items: {type: string}}
        caller_id: {type: string}
        domain: {type: string}
        ca: {type: string, description: "PEM certificates"}
    Webhook:
      type: object
      additionalProperties: false
      required: [url]
      properties:
        name: {type: string}
        url: {type: string}
        secret: {type: string, writeOnly: true}
        kinds: {type: array, items: {type: string}}
        agency: {type: string, description: "It gets only the events that this agency is a party to"}
        ca: {type: string, description: "PEM certificates"}
    Recorder:
      type: object
      additionalProperties: false
      required: [addresses]
      properties:
        name: {type: string}
        addresses: {type: array, items: {type: string}}
        reinvite: {type: boolean}
        srtp: {type: boolean}
        domain: {type: string}
        ca: {type: string, description: "PEM certificates"}
    Recording:
      type: object
      additionalProperties: false
      description: "See docs/recording.md."
      required: [id, session, group, talker, start, duration_ms, emergency, duplex, codec, end_to_end, live, packets, lost, gaps, copies]
      properties:
        id: {type: string}
        session: {type: string}
        group: {type: string}
        talker: {type: string}
        peer: {type: string}
        aliases: {type: array, items: {type: string}}
        position: {$ref: "#/components/schemas/Position"}
        start: {type: string, format: date-time}
        duration_ms: {type: integer}
        emergency: {type: boolean}
        duplex: {type: boolean}
        codec: {type: string}
        end_to_end: {type: boolean}
        live: {type: boolean}
        packets: {type: integer}
        lost: {type: integer}
        gaps: {type: array, items: {type: object, additionalProperties: false, required: [from], properties: {from: {type: string, format: date-time}, to: {type: string, format: date-time}}}}
        copies: {type: integer}
    HoldRequest:
      type: object
      additionalProperties: false
      required: [from]
      properties:
        group: {type: string}
        user: {type: string}
        from: {type: string, description: "RFC 3339, a date in UTC, or an age such as 90m or 7d"}
        to: {type: string, description: "Likewise. The default is the present"}
        reason: {type: string}
    Hold:
      type: object
      additionalProperties: false
      required: [name, from, to, creator, created]
      properties:
        name: {type: string}
        group: {type: string}
        user: {type: string}
        from: {type: string, format: date-time}
        to: {type: string, format: date-time}
        reason: {type: string}
        creator: {type: string}
        agency: {type: string, description: "Its maker's. It keeps only what that agency is a party to"}
        created: {type: string, format: date-time}
    NewHold:
      type: object
      additionalProperties: false
      required: [name, from, to, creator, created, recordings, not_provisioned, missing_nodes]
      properties:
        name: {type: string}
        group: {type: string}
        user: {type: string}
        from: {type: string, format: date-time}
        to: {type: string, format: date-time}
        reason: {type: string}
        creator: {type: string}
        agency: {type: string, description: "Its maker's. It keeps only what that agency is a party to"}
        created: {type: string, format: date-time}
        recordings: {type: integer, description: "How many it covers now, counted up to 10,000"}
        not_provisioned: {type: array, items: {type: string}, description: "Its group or user, if there is none such now"}
        missing_nodes: {type: array, items: {type: string}, description: "The nodes that did not answer the count"}
    Route:
      type: object
      additionalProperties: false
      required: [alias, caller, at, area, refusal, private_call, first_to_answer, suitable, others]
      properties:
        alias: {type: string}
        caller: {type: string}
        at: {$ref: "#/components/schemas/Position"}
        area: {type: string}
        refusal: {type: string}
        private_call: {type: string}
        first_to_answer: {type: array, items: {type: string}}
        suitable: {type: array, items: {$ref: "#/components/schemas/Candidate"}}
        others: {type: array, items: {$ref: "#/components/schemas/Candidate"}}
    Candidate:
      type: object
      additionalProperties: false
      required: [user, verdict]
      properties:
        user: {type: string}
        verdict: {type: string}
        distance_metres: {type: number}
        active_since: {type: string, format: date-time}
    Outcome:
      type: object
      additionalProperties: false
      required: [dry_run, changed, counts, changes, warnings]
      properties:
        dry_run: {type: boolean}
        changed: {type: integer}
        counts: {type: object, additionalProperties: {type: integer}, description: By action}
        changes: {type: array, items: {$ref: "#/components/schemas/Change"}, description: "The first 10,000"}
        warnings: {type: array, items: {type: string}}
        risks: {type: array, items: {type: string}, description: "Those of the warnings that are worth a question"}
    Change:
      type: object
      additionalProperties: false
      required: [action, kind, id]
      properties:
        action: {type: string, enum: [added, changed, deleted]}
        kind: {type: string, enum: [system, role, partner, gateway, webhook, recorder, user, group, alias]}
        id: {type: string}
        details: {type: array, items: {type: string}}
    Handset:
      type: object
      additionalProperties: false
      required: [steps, logins]
      properties:
        steps:
          type: array
          description: "The last attempt at each step that was tried, in the order of the standard's sequence"
          items:
            type: object
            additionalProperties: false
            required: [step, at, node, source]
            properties:
              step: {type: string, enum: [password, tokens, key-management, service-authorisation, subscription, ue-configuration, user-profile, service-configuration, group-document]}
              at: {type: string, format: date-time}
              node: {type: string}
              source: {type: string}
              refusal: {type: string, description: "Why it was refused, if it was"}
        logins:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [client, since, expires]
            properties:
              client: {type: string}
              since: {type: string, format: date-time}
              expires: {type: string, format: date-time}
    SigningKeys:
      type: object
      additionalProperties: false
      required: [keys]
      properties:
        keys:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [id, created]
            properties:
              id: {type: string}
              created: {type: string, format: date-time}
              retired: {type: string, format: date-time}
    TokenRequest:
      type: object
      additionalProperties: false
      required: [name]
      properties:
        name: {type: string}
        role: {type: string, enum: [read-only, viewer, dispatcher, auditor, provisioner, admin], description: "The default is read-only, which is a viewer's other name"}
        agency: {type: string, description: "The default is that of the token that asks"}
        listen: {type: boolean, description: "The right to recorded voice. Only a token that has it can give it"}
        expires_in: {type: string, description: "Such as 12h or 30d, or never. The default is 90d"}
    Token:
      type: object
      additionalProperties: false
      required: [name, role]
      properties:
        name: {type: string}
        role: {type: string, enum: [read-only, viewer, dispatcher, auditor, provisioner, admin]}
        agency: {type: string, description: "Absent for the whole system"}
        created: {type: string, format: date-time}
        creator: {type: string}
        expires: {type: string, format: date-time}
        listen: {type: boolean}
        token: {type: string}
        warning: {type: string, description: "Comes with a new token whose agency has no user, group or alias"}
    Traced:
      type: object
      additionalProperties: false
      required: [at]
      properties:
        at: {type: string, format: date-time}
        node: {type: string}
        note: {type: string, description: "In place of a message"}
        sent: {type: boolean, description: "From local to remote"}
        local: {type: string}
        remote: {type: string}
        transport: {type: string}
        message: {type: string, format: byte}
        floor: {type: boolean, description: "The message is a floor message, and not SIP"}
