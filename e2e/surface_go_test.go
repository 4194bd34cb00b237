package e2e

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// goSurface lists the exported names of the packages in a module that another module can import.
func goSurface(t *testing.T, module string) (lines []string) {
	const format = `package {{.ImportPath}} {{.Name}} {{.Export}} {{and (not .DepOnly) (gt (len .GoFiles) 0)}}`
	listing := shell{t: t, dir: module}.run("go", "list", "-export", "-deps", "-f", format, "./...")
	exports := map[string]string{}
	var public []string
	for line := range strings.Lines(listing) {
		fields := strings.Fields(line)
		if len(fields) != 5 || fields[0] != "package" {
			continue
		}
		path, name, ours := fields[1], fields[2], fields[4] == "true"
		exports[path] = fields[3]
		if ours && name != "main" && !slices.Contains(strings.Split(path, "/"), "internal") {
			public = append(public, path)
		}
	}
	loader := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	for _, path := range public {
		pkg, err := loader.Import(path)
		require.NoError(t, err)
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				lines = append(lines, objectSurface("go "+path+"."+name, pkg.Scope().Lookup(name))...)
			}
		}
	}
	return lines
}

func objectSurface(name string, object types.Object) []string {
	switch object := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("%s const %s = %s", name, typeText(object.Type()), object.Val())}
	case *types.TypeName:
		return typeSurface(name, object.Type())
	}
	return []string{name + " " + typeText(object.Type())}
}

// typeSurface looks through an alias, so a type may move to an internal package if it keeps all its fields and methods.
func typeSurface(name string, t types.Type) (lines []string) {
	switch underlying := t.Underlying().(type) {
	case *types.Interface:
		// All methods share one line, because a new one breaks those who implement the interface.
		var methods []string
		for method := range underlying.Methods() {
			methods = append(methods, method.Name()+" "+typeText(method.Type()))
		}
		return []string{name + " interface { " + strings.Join(methods, "; ") + " }"}
	case *types.Struct:
		lines = append(lines, name+" struct")
		for field := range underlying.Fields() {
			if field.Exported() {
				lines = append(lines, name+"."+field.Name()+" field "+typeText(field.Type()))
			}
		}
	default:
		lines = append(lines, name+" type "+typeText(underlying))
	}
	if types.Comparable(t) {
		lines = append(lines, name+" comparable")
	}
	for receiver, set := range map[string]types.Type{"value": t, "pointer": types.NewPointer(t)} {
		for method := range types.NewMethodSet(set).Methods() {
			if method.Obj().Exported() {
				lines = append(lines, fmt.Sprintf("%s.%s %s method %s", name, method.Obj().Name(), receiver, typeText(method.Type())))
			}
		}
	}
	return lines
}

// typeText leaves out what no caller depends on: aliases, the names of parameters, and where in this module a type is declared.
func typeText(t types.Type) string {
	return types.TypeString(canonical(t), func(p *types.Package) string {
		if strings.HasPrefix(p.Path(), "holdfast/") {
			return ""
		}
		return p.Path()
	})
}

func canonical(t types.Type) types.Type {
	unnamed := func(tuple *types.Tuple) *types.Tuple {
		var variables []*types.Var
		for v := range tuple.Variables() {
			variables = append(variables, types.NewParam(token.NoPos, nil, "", canonical(v.Type())))
		}
		return types.NewTuple(variables...)
	}
	switch t := types.Unalias(t).(type) {
	case *types.Pointer:
		return types.NewPointer(canonical(t.Elem()))
	case *types.Slice:
		return types.NewSlice(canonical(t.Elem()))
	case *types.Map:
		return types.NewMap(canonical(t.Key()), canonical(t.Elem()))
	case *types.Chan:
		return types.NewChan(t.Dir(), canonical(t.Elem()))
	case *types.Signature:
		return types.NewSignatureType(nil, nil, nil, unnamed(t.Params()), unnamed(t.Results()), t.Variadic())
	default:
		return t
	}
}

func TestTheGoSurfaceShowsBreakingChangesAndNoOthers(t *testing.T) {
	t.Parallel()
	surfaceOf := func(public, internal string) []string {
		dir := t.TempDir()
		for path, text := range map[string]string{
			"go.mod":            "module holdfast\ngo 1.26\n",
			"p/p.go":            "package p\n" + public,
			"p/internal/q/q.go": "package q\n" + internal,
		} {
			require.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, path)), 0o700))
			require.NoError(t, os.WriteFile(filepath.Join(dir, path), []byte(text), 0o600))
		}
		return goSurface(t, dir)
	}
	const (
		concrete = "type T struct{ A int }\nfunc (*T) M(n int) {}\n"
		rest     = "type I interface{ M(int) }\nfunc New() *T { return nil }\nconst C = 1\n"
		alias    = "import \"holdfast/p/internal/q\"\ntype T = q.T\n"
	)
	released := surfaceOf(concrete+rest, "")

	assert.Empty(t, lost(released, surfaceOf(alias+rest+"func More() {}\n", strings.Replace(concrete, "n int", "count int", 1))))
	for _, change := range [][2]string{
		{"A int", "B int"}, {"M(n int)", "M(n uint)"}, {"{ M(int) }", "{ M(int); N() }"}, {"New()", "Make()"}, {"C = 1", "C = 2"},
	} {
		changed := strings.NewReplacer(change[0], change[1])
		assert.NotEmpty(t, lost(released, surfaceOf(alias+changed.Replace(rest), changed.Replace(concrete))), change)
	}
}
