package secret

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
)

// A node asks by an OPTIONS whether a floating SIP address is still served, or whether another has a quorum. That crosses the clients'
// network, where anybody could answer, so both the question and the answer prove the cluster's secret. The Call-ID is the nonce.

// ProbeHeader carries the proof, in both directions.
const ProbeHeader = "Holdfast-Probe"

// AnswerHeader carries the sealed answer to a probe that has a sealed question as its body.
const AnswerHeader = "Holdfast-Answer"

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

// SealQuestion encrypts the body of the probe with a Call-ID.
func SealQuestion(secret []byte, callID string, plain []byte) []byte {
	return NewSealer(secret)[0].Seal(nil, nil, plain, []byte("question "+callID))
}

// OpenQuestion undoes SealQuestion, and reports whether it could.
func OpenQuestion(secret []byte, callID string, sealed []byte) ([]byte, bool) {
	plain, err := NewSealer(secret)[0].Open(nil, nil, sealed, []byte("question "+callID))
	return plain, err == nil
}

// SealAnswer encrypts the answer to the probe with a Call-ID.
func SealAnswer(secret []byte, callID string, plain []byte) []byte {
	return NewSealer(secret)[0].Seal(nil, nil, plain, []byte("answer "+callID))
}

// OpenAnswer undoes SealAnswer, and reports whether it could.
func OpenAnswer(secret []byte, callID string, sealed []byte) ([]byte, bool) {
	plain, err := NewSealer(secret)[0].Open(nil, nil, sealed, []byte("answer "+callID))
	return plain, err == nil
}
