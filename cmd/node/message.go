package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"holdfast/internal/operator/api"
)

func messageCommand() *cobra.Command {
	var client apiClient
	var q api.MessageRequest
	var status int
	cmd := &cobra.Command{
		Use: "message USER|GROUP [TEXT]", Short: "Send a text or a status in a user's name", Args: cobra.MinimumNArgs(1),
		Long: "Send a text or a status to a user, a group or a functional alias. It waits for a radio that is away.\n" +
			"'holdfast audit --user SENDER' then shows whom it has reached, and the receipts.",
		Example: "  holdfast message fire-1 'Use the north gate' --from dispatcher\n  holdfast message fire-1 --status 2 --from ann",
	}
	cmd.Flags().StringVar(&q.From, "from", "", "the `user` who sends it, and needs the right short-data")
	cmd.Flags().IntVar(&status, "status", 0, "send the status with this `ID`, and no text")
	cmd.Flags().BoolVar(&q.DeliveryReceipt, "delivery-receipt", false, "ask each radio to say when it has the message")
	cmd.Flags().BoolVar(&q.ReadReceipt, "read-receipt", false, "ask each radio to say when its user has read it")
	client.define(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if q.From == "" {
			return errNoSender
		}
		q.To, q.Text = args[0], strings.Join(args[1:], " ")
		if cmd.Flags().Changed("status") {
			q.Status = &status
		}
		var sent api.SentMessage
		if err := client.postJSON(cmd, "/v1/messages", q, &sent); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "message %s is accepted; recipients: %d\n", sent.ID, sent.Recipients)
		return nil
	}
	return cmd
}

var errNoSender = errors.New("give --from, with the user in whose name it is sent")

func (c *apiClient) postJSON(cmd *cobra.Command, path string, request, answer any) error {
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	return c.call(cmd.Context(), http.MethodPost, path, bytes.NewReader(body), answer)
}
