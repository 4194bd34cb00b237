version: "2"

run:
  allow-parallel-runners: true

linters:
  default: standard
  enable: [bodyclose, depguard, errorlint, gocritic, lll, misspell, nolintlint, revive, unconvert, unparam]
  settings:
    lll:
      line-length: 140
    misspell:
      locale: ""
      ignore-rules: [criterias] # TS 24.379 spells its element so.
    depguard:
      # Which room may import which: see docs/architecture.md.
      rules:
        fsm-is-pure:
          list-mode: strict
          files: ["**/fsm/**", "!$test"]
          allow: [cmp, encoding/base64, errors, fmt, iter, maps, math$, slices, strconv, strings,
                  holdfast/internal/directory/agency, holdfast/internal/directory/alias, holdfast/internal/directory/criteria,
                  holdfast/internal/codec/body, holdfast/internal/call, holdfast/internal/codec/floormsg, holdfast/internal/machine/journal,
                  holdfast/internal/codec/payload, holdfast/internal/codec/sdes, holdfast/internal/codec/sds,
                  holdfast/internal/model, holdfast/internal/machine/timers, holdfast/internal/directory/document, holdfast/fsm/internal]
        dialogs-are-pure:
          list-mode: strict
          files: ["**/sip/internal/dialog/**", "**/internal/call/affiliation/**", "!$test"]
          allow: [bytes, cmp, errors, fmt, hash/fnv, net/netip, slices, sort, strings,
                  holdfast/internal/call, holdfast/internal/codec/body, holdfast/internal/codec/sdes, holdfast/internal/codec/sds, holdfast/internal/codec/uri, holdfast/internal/machine,
                  holdfast/internal/model, holdfast/sip/internal/wire]
        rooms-stay-apart:
          list-mode: lax
          files: ["**/sip/**", "**/media/**", "**/cluster/**", "**/bench/**", "**/internal/client/**", "!$test"]
          deny:
            - {pkg: holdfast/fsm$, desc: rooms meet only in internal/shard}
            - {pkg: holdfast/sip$, desc: rooms meet only in internal/shard}
            - {pkg: holdfast/media$, desc: rooms meet only in internal/shard}
            - {pkg: holdfast/cluster$, desc: rooms meet only in internal/shard}
            - {pkg: holdfast/internal/shard, desc: the loop imports the rooms}
            - {pkg: holdfast/internal/directory$, desc: rooms see the directory through their own interfaces}
            - {pkg: holdfast/internal/node, desc: the node imports the rooms}
        records-are-opaque:
          list-mode: lax
          files: ["**/cluster/**", "**/media/**"]
          deny:
            - {pkg: holdfast/internal/model, desc: this room knows nothing of calls}
            - {pkg: github.com/emiago/sipgo, desc: this room knows no SIP}
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofmt]
