package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/auth/secret"
	"holdfast/internal/model"
	"holdfast/internal/operator/api"
)

func tokenCommand() *cobra.Command {
	var file string
	cmd := &cobra.Command{
		Use:   "token",
		Short: "Print the root token of the HTTP API, or manage named ones",
		Long: "Print the root token of the HTTP API. It derives from the cluster secret, can do everything, and lasts as long as the secret.\n" +
			"Give people and scripts named tokens instead: those expire, can be revoked, and show in the audit trail.",
		Example: "  holdfast token --secret-file secret\n  holdfast token create control-room --role dispatcher --agency fire\n" +
			"  holdfast token create ann --admin --expires-in 12h",
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			key, err := secret.Load(file)
			if err == nil {
				fmt.Println(secret.Token(key))
			}
			return err
		},
	}
	cmd.Flags().StringVar(&file, "secret-file", filepath.Join(defaultData, secretName), "the `file` with the cluster secret")
	cmd.AddCommand(createTokenCommand(), revokeTokenCommand(),
		reportCommand(&cobra.Command{Use: "list", Short: "List the named tokens"}, "/v1/tokens", writeTokens))
	return cmd
}

func createTokenCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "create NAME", Short: "Make a named token, and print it this once", Args: cobra.ExactArgs(1)}
	client := newReporter(cmd)
	admin := cmd.Flags().Bool("admin", false, "the same as --role admin")
	role := cmd.Flags().String("role", api.ReadOnly, "what it may do besides read: `ROLE` is "+strings.Join(model.OperatorRoles, ", "))
	agency := cmd.Flags().String("agency", "", "confine it to the agency with this `name` (default: that of your own token)")
	cmd.MarkFlagsMutuallyExclusive("admin", "role")
	listen := cmd.Flags().Bool("listen", false, "let it listen to recordings, and make inquiries")
	life := cmd.Flags().String("expires-in", "90d", "its `life`, such as 12h or 30d, or never")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		q := api.TokenRequest{Name: args[0], Role: *role, Agency: *agency, ExpiresIn: *life, Listen: *listen}
		if *admin {
			q.Role = api.Admin
		}
		body, _ := json.Marshal(q) // It has only text.
		var made api.Token
		if err := client.call(cmd.Context(), http.MethodPost, "/v1/tokens", bytes.NewReader(body), &made); err != nil {
			return err
		}
		if made.Warning != "" {
			cmd.PrintErrln("Warning:", printable(made.Warning))
		}
		return show(cmd, client, made, func(t table, made api.Token) { t.row(made.Text) })
	}
	return cmd
}

func revokeTokenCommand() *cobra.Command {
	var client apiClient
	cmd := &cobra.Command{
		Use: "revoke NAME", Short: "Revoke a named token, at once and on every node", Args: cobra.ExactArgs(1),
		ValidArgsFunction: client.completeFrom("tokens", "name"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return client.delete(cmd, "/v1/tokens/"+url.PathEscape(args[0]), "revoked "+args[0])
		},
	}
	client.define(cmd.Flags())
	return cmd
}

func writeTokens(t table, answer struct{ Tokens []api.Token }) {
	t.row("NAME", "ROLE", "MADE BY", "MADE", "EXPIRES", "LISTENS", "AGENCY")
	for _, token := range answer.Tokens {
		expires := token.Expires.Format(time.RFC3339)
		if token.Expires.IsZero() {
			expires = "never"
		} else if token.Expires.Before(time.Now()) {
			expires += " (expired)"
		}
		listens := "no"
		if token.Listen {
			listens = "yes"
		}
		t.row(token.Name, token.Role, token.Creator, token.Created.Format(time.RFC3339), expires, listens, token.Agency)
	}
}
