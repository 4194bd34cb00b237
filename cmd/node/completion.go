package main

import (
	"encoding/json"
	"net/url"
	"strings"

	"github.com/spf13/cobra"
)

// completeFrom offers the shell a key of each entry in one of the API's lists.
func (c *apiClient) completeFrom(list, key string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) (choices []string, _ cobra.ShellCompDirective) {
		path := "/v1/" + list
		switch list {
		case "nodes":
			path = "/v1/cluster"
		case "users", "aliases": // There may be more than a page of them.
			path += "?search=" + url.QueryEscape(typed)
		}
		var answer map[string]json.RawMessage
		var entries []map[string]any
		if len(args) == 0 && fillFlags(cmd) == nil && c.get(cmd.Context(), path, &answer) == nil {
			_ = json.Unmarshal(answer[list], &entries) // Then there is nothing to offer.
		}
		for _, entry := range entries {
			choice, _ := entry[key].(string)
			if !strings.HasPrefix(choice, typed) { // Shells split words at a colon, and the routes take name@host too.
				choice = strings.TrimPrefix(choice, "sip:")
			}
			if choice != "" && strings.HasPrefix(choice, typed) {
				choices = append(choices, choice)
			}
		}
		return choices, cobra.ShellCompDirectiveNoFileComp
	}
}
