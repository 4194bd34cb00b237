// Package native loads the system's codec libraries at run time, so that a build needs no C compiler.
// That makes a program dynamically linked, so only holdfast-codecs imports it.
package native

import (
	"fmt"

	"github.com/ebitengine/purego"

	"holdfast/internal/codec/payload"
	"holdfast/internal/voice/transcode"
)

// Load returns the codecs whose libraries are installed, and for each of the others what to install.
func Load() (loaded map[payload.Codec]transcode.Codec, missing map[payload.Codec]string) {
	loaded, missing = map[payload.Codec]transcode.Codec{}, map[payload.Codec]string{}
	loaders := map[payload.Codec]func(*linker) transcode.Codec{
		payload.AMRWB: loadAMRWB, payload.AMR: loadAMR, payload.Opus: loadOpus, payload.G722: loadG722,
	}
	for name, load := range loaders {
		var l linker
		codec := load(&l)
		if l.missing == "" {
			loaded[name] = codec
		} else {
			missing[name] = "install " + l.missing
		}
	}
	return loaded, missing
}

// library is a shared library, and the Debian package that has it.
type library struct{ file, debianPackage string }

// linker finds C functions, and notes the packages of those that it does not find.
type linker struct{ missing string }

// function is the address of a C function whose arguments and result are all integers or pointers.
type function uintptr

func (l *linker) link(from library, functions map[string]*function) {
	handle, err := purego.Dlopen(from.file, purego.RTLD_NOW)
	for name, f := range functions {
		var address uintptr
		if err == nil {
			address, err = purego.Dlsym(handle, name)
		}
		*f = function(address)
	}
	switch {
	case err == nil:
	case l.missing == "":
		l.missing = from.debianPackage
	default:
		l.missing = fmt.Sprintf("%s and %s", l.missing, from.debianPackage)
	}
}

// call keeps the Go memory that its arguments point to in place, if they are converted in the call's own expression.
//
//go:uintptrescapes
func (f function) call(args ...uintptr) uintptr {
	result, _, _ := purego.SyscallN(uintptr(f), args...)
	return result
}

// state is a decoder's or an encoder's memory, which its library has allocated.
type state struct {
	handle uintptr
	free   function
}

func (s state) Close() { s.free.call(s.handle) }
