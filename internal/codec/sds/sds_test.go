package sds

import (
	"encoding/hex"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	ids    = " 11111111111111111111111111111111 000102030405060708090a0b0c0d0e0f "
	header = " 0065000001" + ids
)

func fromHex(text string) []byte {
	data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return data
}

func TestSignallingIsReadPastEveryOptionalElement(t *testing.T) {
	s, err := ParseSignalling(fromHex("01" + header + "21" + strings.Repeat("83", 16) + "22 81  82  7d 0001 81  51 0002 6162"))
	require.NoError(t, err)
	require.Equal(t, "00010203-0405-0607-0809-0a0b0c0d0e0f", s.Message.String())
	require.EqualValues(t, 0x65000001, s.Time)
	require.Equal(t, [2]bool{false, true}, [2]bool{s.WantsDelivery, s.WantsRead})
	require.Equal(t, fromHex("01"+header+"82"), s.Bytes())
}

func TestANotificationHasItsDispositionBeforeItsTime(t *testing.T) {
	data := fromHex("05 03" + header + "51 0002 6162")
	n, err := ParseNotification(data)
	require.NoError(t, err)
	require.Equal(t, Read, n.Disposition)
	require.Equal(t, "ab", n.Sender)
	require.Equal(t, data, n.Bytes())
}

func TestAStatusIsWrittenAsTwoBytesAndReadAsDigitsToo(t *testing.T) {
	require.Equal(t, fromHex("03 01 78 0003 01 4869"), TextPayload("Hi").Bytes())
	require.Equal(t, fromHex("03 01 78 0003 06 0102"), StatusPayload(258).Bytes())
	p, err := ParsePayload(fromHex("03 03  78 0003 06 0102  78 0003 06 3132  78 0002 06 37"))
	require.NoError(t, err)
	require.Equal(t, []uint16{258, 12, 7}, p.Statuses())
	for id := range uint16(MaxStatus + 1) {
		require.Equal(t, []uint16{id}, StatusPayload(id).Statuses())
	}
}

func TestAFaultyPartIsRefusedWithItsCause(t *testing.T) {
	for data, cause := range map[string]string{
		"": "ends within its message type", "01 0000": "ends within its time", "41" + header: "encrypted or signed",
		"03" + header: "type is 3, not 1", "01" + header + "7e 0009 00": "ends within its element 0x7e",
	} {
		_, err := ParseSignalling(fromHex(data))
		require.ErrorContains(t, err, cause)
	}
	for data, cause := range map[string]string{
		"03 00": "announces 0 payloads", "03 02 78 0002 01 41": "announces 2 payloads, and has 1", "03 01 78 0000": "no content type",
		"03 01 78 0002 01 ff": "not UTF-8", "03 01 78 0002 06 ff": "its status is neither", "03 01 77 0001 01": "0x77 is no payload",
	} {
		_, err := ParsePayload(fromHex(data))
		require.ErrorContains(t, err, cause)
	}
	_, err := ParseNotification(fromHex("05 09" + header))
	require.ErrorContains(t, err, "9 is no disposition")
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"01" + header + "22 01 83", "05 02" + header + "51 0001 61", "03 02 78 0003 01 4869 78 0003 06 0001"} {
		f.Add(fromHex(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, err := ParseSignalling(data); err == nil {
			again, err := ParseSignalling(s.Bytes())
			require.NoError(t, err)
			require.Equal(t, s, again)
		}
		if n, err := ParseNotification(data); err == nil {
			again, err := ParseNotification(n.Bytes())
			require.NoError(t, err)
			require.Equal(t, n, again)
		}
		if p, err := ParsePayload(data); err == nil {
			require.Equal(t, data, p.Bytes())
		}
	})
}
