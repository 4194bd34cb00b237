package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"holdfast/internal/codec/sds"
	"holdfast/internal/operator/api"
)

func messageCommand() *cobra.Command {
	var client apiClient
	var q api.MessageRequest
	var status string
	cmd := &cobra.Command{
		Use: "message USER|GROUP [TEXT]", Short: "Send a text or a status in a user's name", Args: cobra.MinimumNArgs(1),
		Long: "Send a text or a status to a user, a group or a functional alias. It waits for a radio that is away.\n" +
			"'holdfast audit --user SENDER' then shows whom it has reached, and the receipts.",
		Example: "  holdfast message fire-1 'Use the north gate' --from dispatcher\n  holdfast message fire-1 --status 2 --from ann",
	}
	cmd.Flags().StringVar(&q.From, "from", "", "the `user` who sends it, and needs the right short-data")
	cmd.Flags().StringVar(&status, "status", "", "send the status with this `ID`, and no text; to a group, its label will do")
	cmd.Flags().BoolVar(&q.DeliveryReceipt, "delivery-receipt", false, "ask each radio to say when it has the message")
	cmd.Flags().BoolVar(&q.ReadReceipt, "read-receipt", false, "ask each radio to say when its user has read it")
	client.define(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if q.From == "" {
			return errNoSender
		}
		q.To, q.Text = args[0], strings.Join(args[1:], " ")
		if cmd.Flags().Changed("status") {
			id, err := client.statusNamed(cmd.Context(), status, q.To)
			if err != nil {
				return fmt.Errorf("--status: %w", err)
			}
			q.Status = &id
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

// statusNamed takes a number, or one of a group's labels in any letter case.
func (c *apiClient) statusNamed(ctx context.Context, name, to string) (int, error) {
	if id, err := strconv.ParseInt(name, 0, 0); err == nil {
		return int(id), nil
	}
	var group struct {
		ID       string
		Statuses map[int]string
	}
	err := c.get(ctx, "/v1/groups/"+url.PathEscape(to), &group)
	if isRefusedWith(err, http.StatusNotFound) {
		return 0, fmt.Errorf("only a group has labels such as %q, and there is no group %s: give a number from 0 to %d", name, to, sds.MaxStatus)
	}
	if err != nil {
		return 0, fmt.Errorf("cannot look up the label %q, so give the status's number: %w", name, err)
	}
	var matches []int
	var choices []string
	for _, id := range slices.Sorted(maps.Keys(group.Statuses)) {
		choices = append(choices, fmt.Sprintf("%d %q", id, group.Statuses[id]))
		if strings.EqualFold(group.Statuses[id], name) {
			matches = append(matches, id)
		}
	}
	switch {
	case len(matches) == 1:
		return matches[0], nil
	case len(matches) > 1:
		return 0, fmt.Errorf("the statuses %v of %s all have the label %q: give one's number", matches, group.ID, name)
	case len(choices) == 0:
		return 0, fmt.Errorf("the group %s defines no statuses: send a text, or provision its statuses", group.ID)
	}
	return 0, fmt.Errorf("the group %s has no status %q; it has %s", group.ID, name, strings.Join(choices, ", "))
}

var errNoSender = errors.New("give --from, with the user in whose name it is sent")

func (c *apiClient) postJSON(cmd *cobra.Command, path string, request, answer any) error {
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	return c.call(cmd.Context(), http.MethodPost, path, bytes.NewReader(body), answer)
}
