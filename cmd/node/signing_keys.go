package main

import (
	"net/http"

	"github.com/spf13/cobra"

	"holdfast/internal/operator/api"
)

func signingKeysCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "signing-keys", Short: "List the keys that sign the handsets' tokens, or make a new one"}
	cmd.AddCommand(rotateKeyCommand())
	return reportCommand(cmd, "/v1/signing-keys", writeSigningKeys)
}

func rotateKeyCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "rotate", Short: "Sign with a new key. Tokens of the earlier keys stay good", Args: cobra.NoArgs}
	client := newReporter(cmd)
	revoke := cmd.Flags().Bool("revoke", false, "refuse the access tokens of the earlier keys at once, as after a leak")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		method := http.MethodPost
		if *revoke {
			method = http.MethodDelete
		}
		var keys api.SigningKeys
		if err := client.call(cmd.Context(), method, "/v1/signing-keys", nil, &keys); err != nil {
			return err
		}
		return show(cmd, client, keys, writeSigningKeys)
	}
	return cmd
}

func writeSigningKeys(t table, list api.SigningKeys) {
	if len(list.Keys) == 0 {
		t.row("no signing keys: no node has been started with --client-http-port")
		return
	}
	t.row("KEY", "AGE", "STATE")
	for _, key := range list.Keys {
		state := "signs"
		if !key.Retired.IsZero() {
			state = "retired " + age(key.Retired) + " ago"
		}
		t.row(key.ID, age(key.Created), state)
	}
}
