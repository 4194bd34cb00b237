# The seed of the property tests. 0 takes a new one each time.
SEED ?= 1
TOOLS := $(CURDIR)/.tools
WEB := $(TOOLS)/web/node_modules
GOLANGCI := $(TOOLS)/golangci-lint-v2.15.0
PREFIX ?= /usr/local
DIST ?= dist
ARCHES ?= amd64 arm64
# The profile is not called default.pgo, or each test and lint would compile every dependency twice.
PROFILE := cmd/node/cpu.pprof
BUILD := CGO_ENABLED=0 go build -trimpath -pgo $(PROFILE)
KERNEL := internal/voice/kernel
# With -mcpu=v3, clang would spill half words, which older verifiers refuse. The headers of asm/ are in a folder that clang does not search for this target.
BPF_FLAGS = -mcpu=v2 -fno-strict-aliasing -Wall -Wextra -Werror -idirafter /usr/include/$(shell uname -m)-linux-gnu

.PHONY: build server install dist demo demo-partners demo-railway quick test checks-when-idle run-tests build-race race simulate fuzz lint cross generate generate-bpf clean bench profile

build: server
	$(BUILD) -o bin/holdfast-bench ./bench

server:
	$(BUILD) -ldflags "$$(scripts/stamp ldflags)" -o bin/holdfast ./cmd/node
	CGO_ENABLED=0 go build -trimpath -o bin/holdfast-codecs ./cmd/codecs

install: server
	install -d "$(DESTDIR)$(PREFIX)/bin"
	install bin/holdfast bin/holdfast-codecs "$(DESTDIR)$(PREFIX)/bin"

dist:
	scripts/dist "$(DIST)" $(ARCHES)

# With STAY=1 the demo stays up, to show the console.
demo demo-partners demo-railway: build
	$(BUILD) -o bin/holdfast-demo ./cmd/demo
	bin/holdfast-demo $(or $(patsubst demo-%,%,$(filter demo-%,$@)),$(if $(STAY),stay))

# The tests that need only Go: all but those that run the built program.
quick:
	RAPID_SEED=$(SEED) go test $$(go list ./... | grep -vE '^holdfast/(e2e|bench|cmd/demo)$$')

# These packages start no goroutine and wait for no clock, so nothing can starve their tests.
PURE := /fsm|/provision|/codec/|/machine/|/internal/call|/internal/directory/|/internal/dialog|/internal/wire|/topology|/voice/protect|/client/audio

# The others run one at a time: several start real clusters, and would starve each other of CPU. So they are compiled beforehand, on all cores.
# No cache, because it cannot see that those depend on the server's source.
test:
	scripts/install-judges
	scripts/install-deploy-tools || true
	go build ./...
	$(MAKE) -j2 checks-when-idle run-tests
	$(MAKE) race

# The tests mostly wait, so what only needs CPU runs beside them, at the lowest priority.
checks-when-idle:
	nice -n 19 $(MAKE) -j1 lint cross build-race

# make lint runs go vet.
TEST := RAPID_SEED=$(SEED) go test -count=1 -vet=off

# The packages that start goroutines of their own, apart from the benchmarks and the end-to-end tests. They run only with the race detector.
RACED = $$(go list ./cluster/... ./sip/... ./media/... ./internal/... ./cmd/node/... | grep -vE '$(PURE)|/internal/shard$$')

run-tests:
	$(TEST) $$(go list ./... | grep -E '$(PURE)')
	$(TEST) -p 1 -timeout 20m $$(go list ./... | grep -vE '$(PURE)' | grep -vxF "$(RACED)")

build-race:
	go build -race $(RACED)

# It needs a C compiler. The shard's simulation has one goroutine and is ten times slower here, so its long tests are left out.
race: build-race
	$(TEST) -race -p 1 $(RACED)
	$(TEST) -race -skip 'TestALoserIsWoundDown|TestEveryoneAgreesBehindNAT|TestAnAuthorisedEmergency|AfterAnyStep|AfterPartitions|AfterAnIncident' \
		./internal/shard

# The random simulations, on new seeds. 100,000 checks take about ten minutes for each.
CHECKS ?= 100000
simulate:
	go test ./internal/shard -count=1 -timeout 0 -v -run 'TestEveryoneAgrees|TestAnAuthorisedEmergency' -rapid.checks $(CHECKS)

# Holdfast against Kamailio with rtpengine, in turns. It takes about 20 minutes, and needs a quiet machine.
bench: build
	scripts/install-judges
	bin/holdfast-bench compare --html bin/bench.html $(BENCHFLAGS)

# Renews the profile that guides the compiler. The copy keeps this checkout's path out of it.
profile: build
	cd "$$(mktemp -d)" && cp $(CURDIR)/bin/holdfast . && \
		$(CURDIR)/bin/holdfast-bench soak --binary ./holdfast --rate 300 --talking 200 --duration 1m --profile $(CURDIR)/$(PROFILE) && rm -r "$$PWD"

# Each fuzz target in turn. A finding is saved under testdata/fuzz, where every later test run replays it.
FUZZTIME ?= 10m
fuzz:
	grep -ro --include='*_test.go' '^func Fuzz[A-Za-z]*' . | sort | while IFS=' ' read -r place target; do \
		go test "$$(dirname "$$place")" -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 20x || exit 1; \
	done

lint: $(GOLANGCI) $(WEB)
	go vet ./...
	$(GOLANGCI) run
	command -v clang-tidy >/dev/null || scripts/install-judges
	cd $(KERNEL)/bpf && clang-tidy --quiet relay.c -- -target bpf -O2 $(BPF_FLAGS)
	cd $(KERNEL)/bpf && sha256sum --check --quiet compiled.sha256 || { echo 'run make generate-bpf' >&2; exit 1; }
	cd internal/operator/console && $(WEB)/.bin/tsc && NODE_PATH=$(WEB) $(WEB)/.bin/eslint assets

# Nothing is kept, so nothing is optimised.
cross:
	GOOS=darwin GOARCH=arm64 CGO_ENABLED=0 go build -gcflags 'all=-N -l' ./...

# Needs protoc. The generated files are committed.
generate:
	GOBIN=$(TOOLS) go install google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12
	GOBIN=$(TOOLS) go install github.com/planetscale/vtprotobuf/cmd/protoc-gen-go-vtproto@v0.6.0
	PATH="$(TOOLS):$$PATH" protoc --go_out=. --go_opt=module=holdfast \
		--go-vtproto_out=. --go-vtproto_opt=module=holdfast,features=marshal+unmarshal+size+clone+equal \
		$$(find * -name '*.proto')

# Needs clang, llvm-strip and libbpf's headers. The objects are committed, with the checksums of their source.
generate-bpf:
	GOBIN=$(TOOLS) go install github.com/cilium/ebpf/cmd/bpf2go@v0.22.0
	cd $(KERNEL) && $(TOOLS)/bpf2go -go-package kernel -output-stem program program bpf/relay.c -- $(BPF_FLAGS)
	cd $(KERNEL)/bpf && sha256sum *.c *.h > compiled.sha256

$(GOLANGCI):
	GOBIN=$(TOOLS) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
	mv $(TOOLS)/golangci-lint $@

# The console's type check and linter. The product needs no Node.js: the files are served as they are.
$(WEB):
	command -v npm >/dev/null || scripts/install-judges
	npm install --silent --ignore-scripts --prefix $(TOOLS)/web typescript@5.9.3 eslint@9.39.1 @eslint/js@9.39.1

clean:
	rm -rf bin dist $(TOOLS)
