package secret

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
)

// A node asks by an OPTIONS whether a floating SIP address is still served. That crosses the clients' network,
// where anybody could answer, so both the question and the answer prove the cluster's secret. The Call-ID is the nonce.

// ProbeHeader carries the proof, in both directions.
const ProbeHeader = "Holdfast-Probe"

// StandInProbe begins the Call-ID of a question that a node answers only if it could stand in for the one that asks.
const StandInProbe = "stand-in-"

// Probe returns the proof for the question with a Call-ID, and the one that its answer must have.
func Probe(secret []byte, callID string) (question, answer string) {
	prove := func(label string) string {
		mac := hmac.New(sha256.New, secret)
		mac.Write([]byte(label + callID))
		return hex.EncodeToString(mac.Sum(nil))
	}
	return prove("holdfast probe question "), prove("holdfast probe answer ")
}

// AnswerProbe returns the proof for the answer to a question, or "" if the question has no right one.
func AnswerProbe(secret []byte, callID, proof string) string {
	if proof == "" {
		return ""
	}
	question, answer := Probe(secret, callID)
	if !hmac.Equal([]byte(proof), []byte(question)) {
		return ""
	}
	return answer
}
