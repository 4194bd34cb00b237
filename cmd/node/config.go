package main

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const configFlag = "config"

// fillFlags gives each flag that the command line left out its HOLDFAST_* variable,
// or else its key in the configuration file.
func fillFlags(cmd *cobra.Command) error {
	flags := cmd.Flags()
	var faults []error
	flags.VisitAll(func(f *pflag.Flag) {
		name := "HOLDFAST_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
		if value := os.Getenv(name); value != "" && !f.Changed {
			if err := flags.Set(f.Name, value); err != nil {
				faults = append(faults, fmt.Errorf("%s: %w", name, err))
			}
		}
	})
	path, _ := flags.GetString(configFlag)
	if path == "" {
		return errors.Join(faults...)
	}
	keys, err := readConfig(path)
	if err != nil {
		return err
	}
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		name := strings.ReplaceAll(key, "_", "-")
		// One file serves every command, so a key may be another command's.
		switch f := flags.Lookup(name); {
		case !hasFlag(cmd.Root(), name):
			faults = append(faults, fmt.Errorf("%s: %q is not the name of a flag", path, key))
		case f != nil && !f.Changed && flagValue(keys[key]) != "":
			if err := flags.Set(name, flagValue(keys[key])); err != nil {
				faults = append(faults, fmt.Errorf("%s: %w", path, err))
			}
		}
	}
	return errors.Join(faults...)
}

func hasFlag(cmd *cobra.Command, name string) bool {
	return slices.ContainsFunc(cmd.Commands(), func(c *cobra.Command) bool { return c.Flags().Lookup(name) != nil || hasFlag(c, name) })
}

func readConfig(path string) (keys map[string]ast.Node, _ error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("the configuration file: %w", err)
	}
	if err := yaml.Unmarshal(bytes.TrimPrefix(data, []byte("\ufeff")), &keys); err != nil {
		return nil, fmt.Errorf("%s: %s", path, yaml.FormatError(err, false, false))
	}
	return keys, nil
}

// flagValue spells a YAML value as on the command line: a list as a,b and a mapping as k=v,l=w.
// A scalar stays as it was typed, because a password or a zone may only look like a number.
func flagValue(value ast.Node) string {
	var items []string
	switch value := value.(type) {
	case nil, *ast.NullNode:
	case *ast.SequenceNode:
		for _, item := range value.Values {
			items = append(items, flagValue(item))
		}
	case *ast.MappingNode:
		for _, pair := range value.Values {
			items = append(items, flagValue(pair.Key)+"="+flagValue(pair.Value))
		}
	case *ast.AnchorNode:
		return flagValue(value.Value)
	case *ast.TagNode:
		return flagValue(value.Value)
	case *ast.LiteralNode:
		return strings.TrimSpace(value.Value.Value)
	default:
		return value.GetToken().Value
	}
	return strings.Join(items, ",")
}
